"""A k-d tree over boxes, held in flat arrays."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ncp_torch.arrays import Floats, Ints, Mask, ranges
from ncp_torch.geometry.boxes import Boxes
from ncp_torch.geometry.partition import Level

# Overlapping boxes are listed in several leaves. This cap keeps memory linear in the boxes.
_ENTRIES_PER_BOX = 16
_PAIRS_AT_ONCE = 1 << 19


class BoxTree:
    """Node 0 is the root. An inner node k has children `child[k]`, below `plane[k]` on `axis[k]`, and `child[k] + 1`.

    A leaf has axis -1 and lists `members[first[k] : first[k] + count[k]]` in rising order: every box that meets
    its interior.
    """

    def __init__(self, boxes: Boxes) -> None:
        self.boxes = boxes
        everything = np.full((1, boxes.lower.shape[1]), np.inf)
        level = Level.start(Boxes(-everything, everything), boxes)
        axes, planes, counts, members = [], [], [], []
        room = _ENTRIES_PER_BOX * len(boxes)
        while len(level):
            sizes = level.counts()
            axis, rank = level.best_planes()
            below, above = (np.bincount(level.node[side], minlength=len(level)) for side in level.sides(axis, rank))
            inner = (sizes > 1) & (axis >= 0) & (below + above < 1.8 * sizes)
            if (below + above - sizes)[inner].sum() > room:
                inner &= below + above == sizes
            room -= int((below + above - sizes)[inner].sum())
            plane = np.zeros(len(level))
            for along, values in enumerate(level.values):
                chosen = inner & (axis == along)
                plane[chosen] = values[rank[chosen]]
            listed = ~inner[level.node]
            members.append(level.box[listed][np.lexsort((level.box[listed], level.node[listed]))])
            axes.append(np.where(inner, axis, -1))
            planes.append(plane)
            counts.append(np.where(inner, 0, sizes))
            level.keep(inner)
            level.cut(axis[inner], rank[inner])
        self.axis, self.plane, self.count, self.members = map(np.concatenate, (axes, planes, counts, members))
        self.child = 2 * np.cumsum(self.axis >= 0) - 1
        self.first = np.cumsum(self.count) - self.count

    def leaves(self, points: Floats) -> Ints:
        """The leaf of each point. A point on a plane goes below it."""
        node, rows = np.zeros(len(points), np.int64), np.arange(len(points))
        while len(rows := rows[self.axis[node[rows]] >= 0]):
            at = node[rows]
            node[rows] = self.child[at] + (points[rows, self.axis[at]] > self.plane[at])
        return node

    def pairs(self, queries: Boxes, settled: Mask | None = None) -> Iterator[tuple[Ints, Ints]]:
        """Every (query, box) that meet, some more than once, in batches of bounded size.

        The caller may mark queries in `settled` between batches to hear no more of them.
        """
        pending = [(np.arange(len(queries)), np.zeros(len(queries), np.int64))]
        while pending:
            query, node = pending.pop()
            if settled is not None:
                query, node = query[~settled[query]], node[~settled[query]]
            if len(query) > 1 and len(query) + self.count[node].sum() > _PAIRS_AT_ONCE:
                pending += zip(np.array_split(query, 2), np.array_split(node, 2), strict=True)
                continue
            leaf = self.axis[node] < 0
            if leaf.any():
                asked = np.repeat(query[leaf], self.count[node[leaf]])
                found = self.members[ranges(self.first[node[leaf]], self.count[node[leaf]])]
                meet = queries[asked].meets(self.boxes[found])
                yield asked[meet], found[meet]
                query, node = query[~leaf], node[~leaf]
            if len(query):
                axis, plane, child = self.axis[node], self.plane[node], self.child[node]
                below, above = queries.lower[query, axis] <= plane, queries.upper[query, axis] >= plane
                pending.append((np.r_[query[below], query[above]], np.r_[child[below], child[above] + 1]))

    def all_pairs(self, queries: Boxes) -> tuple[Ints, Ints]:
        """Every (query, box) that meet, once each, sorted."""
        stride = max(len(self.boxes), 1)
        keys = np.sort(
            np.concatenate([np.zeros(0, np.int64), *(query * stride + box for query, box in self.pairs(queries))])
        )
        return np.divmod(keys[np.r_[True, keys[1:] != keys[:-1]][: len(keys)]], stride)

    def touched(self, queries: Boxes) -> Mask:
        """Which queries meet any box."""
        found = np.zeros(len(queries), bool)
        for query, _ in self.pairs(queries, found):
            found[query] = True
        return found
