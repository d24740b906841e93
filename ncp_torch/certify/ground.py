"""Where it is safe to land: what a table and the core cover, decided exactly."""

from __future__ import annotations

import math

import numpy as np

from ncp_torch.arrays import ROUNDING, Floats, Mask
from ncp_torch.certify.terms import Terms
from ncp_torch.geometry.boxes import Boxes
from ncp_torch.geometry.partition import uncovered
from ncp_torch.geometry.tree import BoxTree
from ncp_torch.systems.system import scattered

_VOLUME_SAMPLES = 200_000


class Ground:
    """A box of readings, `domain`, less the `gaps` in it."""

    def __init__(self, terms: Terms, domain: Boxes, gaps: Boxes) -> None:
        self.terms, self.domain, self.gaps = terms, domain, gaps
        self._gap_tree = BoxTree(gaps) if len(gaps) else None

    @staticmethod
    def under(terms: Terms, cells: Boxes) -> Ground:
        """The ground that these cells and the core provide."""
        frame, window = terms.frame, terms.frame.chart.window
        pieces = frame.chart.fold_solid(Boxes.join(cells, frame.core), outward=False)[0]
        hull, periodic = Boxes.join(pieces, terms.readings).hull(), frame.chart.period > 0
        domain = Boxes(np.where(periodic, window.lower, hull.lower), np.where(periodic, window.upper, hull.upper))
        gaps = uncovered(domain, pieces)
        return Ground(terms, domain, gaps[terms.matters(gaps)])

    def less(self, holes: Boxes) -> Ground:
        return Ground(self.terms, self.domain, Boxes.join(self.gaps, holes))

    def holds(self, landings: Boxes, norms: Floats) -> Mask:
        """Whether every reading of each landing is on the table. `norms` bounds n at the landing."""
        frame = self.terms.frame
        safe = np.isfinite(norms) & np.isfinite(landings.lower + landings.upper).all(-1)
        if frame.level is not None:
            safe &= norms <= frame.level
        rows = np.flatnonzero(safe)
        pieces, source = frame.chart.fold(landings[rows].grow(self.terms.misreading))
        # A landing in a ball lies in the ball's bounding box, whatever its own box does.
        off = ~pieces.within(self.domain) if frame.level is None else np.zeros(len(pieces), bool)
        if self._gap_tree is not None:
            off |= self._gap_tree.touched(pieces)
        safe[rows[source[off]]] = False
        return safe

    def uncertified(self) -> Boxes:
        """The parts of the region, or of a ball's bounding box, that can be read off the table."""
        holes = self.terms.frame.chart.fold(self.gaps.grow(self.terms.measurement_error))[0]
        region = self.terms.frame.region_boxes
        parts = Boxes.join(holes[:0], *(holes.clip(region[[row]]) for row in range(len(region))))
        return parts[parts.solid]

    def coverage(self) -> float:
        """The certified share of the region's volume: exactly 1 only if nothing is left.

        Below 1, a ball's share is counted on a fixed set of points.
        """
        frame, holes = self.terms.frame, self.uncertified()
        if not len(holes):
            return 1.0
        region = frame.region_boxes
        if frame.level is None:
            share = uncovered(region, holes).volumes.sum() / region.volumes.sum()
        else:
            cube = 2 * scattered(_VOLUME_SAMPLES, frame.metric.dim) - 1
            offsets = np.linalg.solve(frame.metric.weight, frame.level * cube.T).T
            points = frame.x_star + offsets[frame.metric.length(offsets) <= frame.level]
            points = points[Boxes(points, points).within(region)]
            share = 1 - (BoxTree(holes).touched(Boxes(points, points)).sum() + 0.5) / (len(points) + 1)
        return float(np.clip(share, math.ulp(0.0), 1 - 2.0**-53))


def landing_norms(terms: Terms, centers: Floats, radii: Floats, ratio: Floats) -> Floats:
    """A bound on n at the landing, from the starts that are claimed. `ratio` is (n,) or (n, T)."""
    start = terms.frame.metric.ceiling(centers, terms.padded(centers, radii))
    if terms.frame.level is not None:
        start = np.minimum(start, terms.frame.level)
    return (ratio.T * start).T * (1 + ROUNDING)
