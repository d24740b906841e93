"""Cutting space along the faces of boxes: the common step of the spatial index and the exact cover test."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ncp_torch.arrays import Floats, Ints, Mask
from ncp_torch.errors import InputError
from ncp_torch.geometry.boxes import Boxes

# A box that a plane crosses goes to both sides, so crossings cost more than imbalance.
_CROSSING_COST = 4
# n thin boxes that cross can leave (n / d)^d gaps. These limits keep memory linear in n.
_FREE_NUMBERS, _PIECES_PER_ENTRY, _UNION_PIECES = 4_000_000, 256, 20_000


@dataclass
class Level:
    """One level of a k-d tree under construction, in ranks of face coordinates so that every test is exact.

    Entry e says that box `box[e]` meets the interior of node `node[e]`.
    """

    values: list[Floats]
    box_lower: Ints
    box_upper: Ints
    lower: Ints
    upper: Ints
    node: Ints
    box: Ints

    @staticmethod
    def start(roots: Boxes, boxes: Boxes, pairs: tuple[Ints, Ints] | None = None) -> Level:
        """`pairs` lists at least every (root, box) that meet; without it all are tried."""
        faces = np.concatenate([roots.lower, roots.upper, boxes.lower, boxes.upper])
        ranked = [np.unique(column, return_inverse=True) for column in faces.T]
        lower, upper, box_lower, box_upper = np.split(
            np.stack([ranks for _, ranks in ranked]), np.cumsum([len(roots), len(roots), len(boxes)]), axis=1
        )
        node, box = np.divmod(np.arange(len(roots) * len(boxes)), max(len(boxes), 1)) if pairs is None else pairs
        meet = roots[node].clip(boxes[box]).solid
        return Level([values for values, _ in ranked], box_lower, box_upper, lower, upper, node[meet], box[meet])

    def __len__(self) -> int:
        return self.lower.shape[1]

    def counts(self) -> Ints:
        return np.bincount(self.node, minlength=len(self))

    def filled(self) -> Mask:
        """Which nodes lie within a single box."""
        holds = np.ones(len(self.node), bool)
        for axis in range(len(self.values)):
            holds &= self.box_lower[axis][self.box] <= self.lower[axis][self.node]
            holds &= self.box_upper[axis][self.box] >= self.upper[axis][self.node]
        return np.bincount(self.node[holds], minlength=len(self)) > 0

    def node_boxes(self, which: Mask) -> Boxes:
        lower, upper = (
            np.stack([values[ranks[which]] for values, ranks in zip(self.values, side, strict=True)], axis=-1)
            for side in (self.lower, self.upper)
        )
        return Boxes(lower, upper)

    def keep(self, which: Mask) -> None:
        entries = which[self.node]
        self.node, self.box = (np.cumsum(which) - 1)[self.node[entries]], self.box[entries]
        self.lower, self.upper = self.lower[:, which], self.upper[:, which]

    def best_planes(self) -> tuple[Ints, Ints]:
        """Per node, the axis and rank of the face that parts its boxes best; axis -1 if no face is inside it."""
        span = max(map(len, self.values))
        counts = self.counts()
        ends = np.cumsum(counts)
        best, best_axis = np.full(len(self), np.iinfo(np.int64).max), np.full(len(self), -1)
        for axis in range(len(self.values)):
            lows = np.sort(self.node * span + self.box_lower[axis][self.box])
            highs = np.sort(self.node * span + self.box_upper[axis][self.box])
            for faces in (lows, highs):
                keys = faces[np.r_[True, faces[1:] != faces[:-1]][: len(faces)]]
                node, rank = np.divmod(keys, span)
                inside = (self.lower[axis][node] < rank) & (rank < self.upper[axis][node])
                keys, node, rank = keys[inside], node[inside], rank[inside]
                below = np.searchsorted(lows, keys) - (ends - counts)[node]
                above = ends[node] - np.searchsorted(highs, keys, side="right")
                cost = np.maximum(below, above) + _CROSSING_COST * (below + above - counts[node])
                before = best.copy()
                np.minimum.at(best, node, cost * span + rank)
                best_axis[best < before] = axis
        return best_axis, best % span

    def sides(self, axis: Ints, rank: Ints) -> tuple[Mask, Mask]:
        """Which entries reach below, and which above, their node's plane."""
        at, plane = axis[self.node], rank[self.node]
        return self.box_lower[at, self.box] < plane, self.box_upper[at, self.box] > plane

    def cut(self, axis: Ints, rank: Ints) -> None:
        """Replace node k by nodes 2k, below its plane, and 2k + 1."""
        below, above = self.sides(axis, rank)
        self.node = np.concatenate([2 * self.node[below], 2 * self.node[above] + 1])
        self.box = np.concatenate([self.box[below], self.box[above]])
        first = 2 * np.arange(len(self))
        self.lower, self.upper = np.repeat(self.lower, 2, axis=1), np.repeat(self.upper, 2, axis=1)
        self.upper[axis, first] = self.lower[axis, first + 1] = rank


def uncovered(roots: Boxes, boxes: Boxes, pairs: tuple[Ints, Ints] | None = None) -> Boxes:
    """The closure of what `boxes` leave of the solid boxes `roots`. Exact: it only compares coordinates."""
    level, gaps = Level.start(roots, boxes, pairs), [roots[:0]]
    room = _FREE_NUMBERS // roots.lower.shape[1] + _PIECES_PER_ENTRY * (len(roots) + len(level.node))
    while len(level):
        _require_room(len(level) + len(level.node), room, len(boxes))
        empty = level.counts() == 0
        gaps.append(level.node_boxes(empty))
        room -= len(gaps[-1])
        level.keep(~empty & ~level.filled())
        level.cut(*level.best_planes())
    return Boxes.join(*gaps)


def disjoint(boxes: Boxes) -> Boxes:
    """The union of a few solid boxes, as boxes with disjoint interiors."""
    parts = [boxes[:1]]
    for row in range(1, len(boxes)):
        parts.append(uncovered(boxes[[row]], boxes[:row]))
        _require_room(sum(map(len, parts)), _UNION_PIECES, len(boxes))
    return Boxes.join(*parts)


def _require_room(pieces: int, room: int, boxes: int) -> None:
    if pieces > room:
        raise InputError(
            f"An exact cover must fit in memory, but these {boxes} boxes cross so often that they cut space into "
            f"{pieces} pieces or more. Use fewer boxes, or boxes that overlap less."
        )
