"""The first grid of a region, and the splitting of its cells.

Every face lies on a binary lattice, so centre +- half-width is exact and neighbours leave no gap.

The grid of annuli is from Theorem 3 of Siegelmann and Mallada, arXiv 2510.03982.
"""

from __future__ import annotations

import itertools
import math

import numpy as np

from ncp_torch.arrays import Floats, Ints, ranges
from ncp_torch.geometry.boxes import Boxes
from ncp_torch.geometry.partition import uncovered
from ncp_torch.geometry.tree import BoxTree

_LATTICE_BITS = 40


def lattice_step(boxes: Boxes) -> Floats:
    """The lattice's spacing along each axis, for cells within `boxes`."""
    extent = np.maximum(np.abs(boxes.lower), np.abs(boxes.upper)).max(0)
    return np.exp2(np.ceil(np.log2(extent)) - _LATTICE_BITS)


def snap_outward(boxes: Boxes, step: Floats) -> Boxes:
    return Boxes(np.floor(boxes.lower / step) * step, np.ceil(boxes.upper / step) * step)


def snap_to_faces(boxes: Boxes, others: Boxes, tolerance: Floats) -> Boxes:
    """Move each face onto one of `others` that lies within `tolerance` of it."""
    faces = np.stack([boxes.lower, boxes.upper])
    for axis, known in enumerate(np.sort(np.r_[others.lower, others.upper], axis=0).T):
        own = faces[..., axis]
        nearest = known[np.minimum(np.searchsorted(known, own - tolerance[axis]), len(known) - 1)]
        faces[..., axis] = np.where(np.abs(nearest - own) <= tolerance[axis], nearest, own)
    snapped = Boxes(*faces)
    return snapped[snapped.solid]


def leftover(boxes: Boxes, taken: Boxes, lattice: Floats) -> Boxes:
    """What the cells `taken` leave of `boxes`."""
    # An earlier policy had a finer lattice, so the same face can lie a step away and would leave a sliver.
    boxes = snap_to_faces(boxes, taken, 2 * lattice)
    return uncovered(boxes, taken, BoxTree(taken).all_pairs(boxes))


def without(boxes: Boxes, taken: Boxes) -> Boxes:
    """The closure of what `taken` leaves of `boxes`."""
    taken = taken[taken.solid]
    return uncovered(boxes, taken, BoxTree(taken).all_pairs(boxes)) if len(taken) and len(boxes) else boxes


def annulus_count(region: Boxes, origin: Floats, epsilon: Floats) -> int:
    hull = region.hull()
    return max(math.ceil(math.log((np.maximum(hull.upper - origin, origin - hull.lower) / epsilon).max(), 3) + 1e-9), 1)


def annular_grid(region: Boxes, origin: Floats, epsilon: Floats, step: Floats, clipped: bool = True) -> Boxes:
    """Theorem 3's annuli, each three times as wide as the last and of 3^d - 1 boxes, that meet `region`."""
    dim = len(origin)
    places = np.array([place for place in itertools.product(range(3), repeat=dim) if set(place) != {1}])
    half_widths = epsilon * 3.0 ** np.arange(annulus_count(region, origin, epsilon) + 1)[:, None]
    # Faces move towards the equilibrium, so the first annulus overlaps the core and leaves no gap.
    shells = Boxes.inside(origin, half_widths)
    lower, upper = np.ceil(shells.lower / step) * step, np.floor(shells.upper / step) * step
    lower[-1], upper[-1] = lower[-1] - step, upper[-1] + step
    faces = np.stack([lower[1:], lower[:-1], upper[:-1], upper[1:]], axis=1)
    axes = np.arange(dim)
    grid = Boxes(faces[:, places, axes].reshape(-1, dim), faces[:, places + 1, axes].reshape(-1, dim))
    piece, cell = BoxTree(grid).all_pairs(region) if len(region) > 1 else (np.zeros(len(grid), int), slice(None))
    cells = grid[cell].clip(region[piece])
    return cells[cells.solid] if clipped else grid[np.unique(np.arange(len(grid))[cell][cells.solid])]


def split(boxes: Boxes, parts: Ints, step: Floats) -> tuple[Boxes, Ints]:
    """Cut box i into `parts[i, j]` equal slices along each axis j. Returns the pieces and each one's parent."""
    totals = parts.prod(-1)
    parent = np.repeat(np.arange(len(boxes)), totals)
    counts, whole = parts[parent], boxes[parent]
    place = ranges(np.zeros_like(totals), totals)[:, None] // (np.cumprod(counts, -1) // counts) % counts

    def face(index: Ints) -> Floats:
        inner = np.round((whole.lower + (whole.upper - whole.lower) * (index / counts)) / step) * step
        return np.where(index == 0, whole.lower, np.where(index == counts, whole.upper, inner))

    pieces = Boxes(face(place), face(place + 1)).clip(whole)
    return pieces[pieces.solid], parent[pieces.solid]
