"""Where it is safe to land: what a table and the core cover, decided exactly."""

from __future__ import annotations

import functools
import math

import numpy as np

from ncp_torch.arrays import ROUNDING, Floats, Mask
from ncp_torch.certify.specification import Specification
from ncp_torch.geometry.boxes import Boxes
from ncp_torch.geometry.grid import without
from ncp_torch.geometry.partition import uncovered
from ncp_torch.geometry.tree import BoxTree
from ncp_torch.systems.system import scattered

_VOLUME_SAMPLES = 200_000


class CoveredSet:
    """A box of readings, `domain`, less the `gaps` in it."""

    def __init__(self, spec: Specification, domain: Boxes, gaps: Boxes) -> None:
        self.spec, self.domain, self.gaps = spec, domain, gaps
        self._gap_tree = BoxTree(gaps) if len(gaps) else None

    @staticmethod
    def under(spec: Specification, cells: Boxes) -> CoveredSet:
        """What these cells and the core cover."""
        data, window = spec.data, spec.data.chart.window
        pieces = data.chart.fold_solid(Boxes.join(cells, data.core), outward=False)[0]
        hull, periodic = Boxes.join(pieces, spec.readings).hull(), data.chart.period > 0
        domain = Boxes(np.where(periodic, window.lower, hull.lower), np.where(periodic, window.upper, hull.upper))
        gaps = uncovered(domain, pieces)
        return CoveredSet(spec, domain, gaps[spec.matters(gaps)])

    def less(self, holes: Boxes) -> CoveredSet:
        return CoveredSet(self.spec, self.domain, Boxes.join(self.gaps, holes))

    def holds(self, landings: Boxes, norms: Floats) -> Mask:
        """Whether every reading of each landing is on the table. `norms` bounds n at the landing."""
        data = self.spec.data
        safe = np.isfinite(norms) & np.isfinite(landings.lower + landings.upper).all(-1)
        if data.level is not None:
            safe &= norms <= data.level
        rows = np.flatnonzero(safe)
        pieces, source = data.chart.fold(landings[rows].grow(self.spec.misreading))
        # A landing in a ball lies in the ball's bounding box, whatever its own box does.
        off = ~pieces.within(self.domain) if data.level is None else np.zeros(len(pieces), bool)
        if self._gap_tree is not None:
            off |= self._gap_tree.touched(pieces)
        safe[rows[source[off]]] = False
        return safe

    @functools.cached_property
    def _free_region(self) -> Boxes:
        """The region, or a ball's bounding box, less what `keep_in` and `avoid` forbid."""
        data, region = self.spec.data, self.spec.data.region_boxes
        return without(region, data.constraints.forbidden_boxes(data.chart, region.hull()))

    def uncertified(self) -> Boxes:
        """The parts of that free region that can be read off the table."""
        holes, region = self.spec.data.chart.fold(self.gaps.grow(self.spec.measurement_error))[0], self._free_region
        parts = [part[part.solid] for part in (holes.clip(region[[row]]) for row in range(len(region)))]
        return Boxes.join(holes[:0], *parts)

    def coverage(self) -> float:
        """The certified share of what the constraints leave of the region: exactly 1 only if nothing is left.

        Below 1, the share of a ball, or under a constraint function, is counted on a fixed set of points.
        """
        data, holes, region = self.spec.data, self.uncertified(), self._free_region
        if not len(holes):
            return 1.0
        if data.level is None and not data.constraints.function:
            share = without(region, holes).volumes.sum() / region.volumes.sum()
        else:
            points = self._region_points()
            points = points[~self.spec.free_space.forbids(points)]
            missed = BoxTree(holes).touched(Boxes(points, points)).sum()
            share = 1 - (missed + 0.5) / (len(points) + 1) if len(points) else 0
        return float(np.clip(share, math.ulp(0.0), 1 - 2.0**-53))

    def _region_points(self) -> Floats:
        data, region = self.spec.data, self.spec.data.region_boxes
        cube = 2 * scattered(_VOLUME_SAMPLES, data.metric.dim) - 1
        if data.level is None:
            volumes = np.cumsum(region.volumes)
            boxes = region[np.searchsorted(volumes, (np.arange(len(cube)) + 0.5) / len(cube) * volumes[-1])]
            return boxes.centers + cube * boxes.radii
        offsets = np.linalg.solve(data.metric.weight, data.level * cube.T).T
        points = data.x_star + offsets[data.metric.length(offsets) <= data.level]
        return points[Boxes(points, points).within(region)]


def landing_norms(spec: Specification, centers: Floats, radii: Floats, contraction: Floats) -> Floats:
    """A bound on n at the landing, from the starts that are claimed. `contraction` is (n,) or (n, T)."""
    start = spec.data.metric.ceiling(centers, spec.padded(centers, radii))
    if spec.data.level is not None:
        start = np.minimum(start, spec.data.level)
    return (contraction.T * start).T * (1 + ROUNDING)
