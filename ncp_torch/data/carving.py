"""Exact differences of boxes that overlap heavily.

`geometry.partition` cuts along the face that parts boxes best, and among overlapping cells no face parts them. Here
each piece loses the box that covers most of it. Volumes only guide that choice: the result compares coordinates.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ncp_torch.arrays import Ints, Mask, ranges
from ncp_torch.geometry.boxes import Boxes

_PAIRS_AT_ONCE = 1 << 18


@dataclass(frozen=True)
class Carved:
    """`left[i]` is a part of root `source[i]` that no box covers. Box `box[k]` was taken out of root `root[k]`."""

    left: Boxes
    source: Ints
    root: Ints
    box: Ints


def carve(roots: Boxes, boxes: Boxes, root: Ints, box: Ints, first_only: bool = False) -> Carved:
    """Take each box out of the solid root that it is paired with. The pairs are sorted by root.

    With `first_only`, a root is given up once some part of it is known to be left.
    """
    nothing = np.zeros(0, np.int64)
    left, sources, carved, used = [roots[:0]], [nothing], [nothing], [nothing]
    exposed = np.zeros(len(roots), bool)
    pending = [(roots, np.arange(len(roots)), root, box)] if len(roots) else []
    while pending:
        pieces, source, piece, box = pending.pop()
        if len(piece) > _PAIRS_AT_ONCE and len(pieces) > 1:
            half = len(pieces) // 2
            cut = int(np.searchsorted(piece, half))
            pending.append((pieces[half:], source[half:], piece[cut:] - half, box[cut:]))
            pending.append((pieces[:half], source[:half], piece[:cut], box[:cut]))
            continue
        common = pieces[piece].clip(boxes[box])
        solid = common.solid
        bare = np.bincount(piece[solid], minlength=len(pieces)) == 0
        left.append(pieces[bare])
        sources.append(source[bare])
        exposed[source[bare]] = first_only
        entries = np.flatnonzero(solid & ~exposed[source[piece]])
        if not len(entries):
            continue
        piece, box, common = piece[entries], box[entries], common[entries]
        first, counts, best = _largest_per_piece(piece, common)
        carved.append(source[piece[best]])
        used.append(box[best])
        slabs, parent = _around(pieces[piece[best]], common[best])
        if len(slabs):
            heir = np.repeat(np.arange(len(slabs)), counts[parent])
            pending.append((slabs, source[piece[best]][parent], heir, box[ranges(first[parent], counts[parent])]))
    return Carved(Boxes.join(*left), *map(np.concatenate, (sources, carved, used)))


def _largest_per_piece(piece: Ints, common: Boxes) -> tuple[Ints, Ints, Ints]:
    """Per piece: its first entry, how many it has, and the one with the most volume."""
    first, volumes = _run_starts(piece), common.volumes
    counts = np.diff(first, append=len(piece))
    largest = np.flatnonzero(volumes == np.repeat(np.maximum.reduceat(volumes, first), counts))
    return first, counts, largest[_run_starts(piece[largest])]


def _run_starts(keys: Ints) -> Ints:
    return np.flatnonzero(np.diff(keys, prepend=-1))


def _around(outer: Boxes, inner: Boxes) -> tuple[Boxes, Ints]:
    """Each outer box less its inner one, as at most 2d slabs, and the row of each slab."""
    dim = outer.lower.shape[1]
    # Slab pair j lies below and above the inner box on axis j, and within its range on the axes before j.
    done, along = np.tri(dim, k=-1, dtype=bool), np.eye(dim, dtype=bool)
    low, high = inner.lower[:, None], inner.upper[:, None]
    lower, upper = np.where(done, low, outer.lower[:, None]), np.where(done, high, outer.upper[:, None])
    slabs = Boxes(
        np.concatenate([lower, np.where(along, high, lower)], axis=1).reshape(-1, dim),
        np.concatenate([np.where(along, low, upper), upper], axis=1).reshape(-1, dim),
    )
    solid: Mask = slabs.solid
    return slabs[solid], np.flatnonzero(solid) // (2 * dim)
