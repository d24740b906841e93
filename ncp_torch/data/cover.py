"""Choosing few of many overlapping cells, with their union decided exactly."""

from __future__ import annotations

import itertools

import numpy as np

from ncp_torch.arrays import Floats, Ints, Mask
from ncp_torch.data.candidates import Cells
from ncp_torch.data.prover import row_keys
from ncp_torch.geometry.boxes import Boxes
from ncp_torch.geometry.chart import Chart
from ncp_torch.geometry.metric import Metric
from ncp_torch.geometry.partition import Level, uncovered
from ncp_torch.geometry.tree import BoxTree

_FINER = 0.6
_ALL_AT_ONCE = 256
_CORNERS = 16


def pieces_of(boxes: Boxes, chart: Chart) -> tuple[Boxes, Ints]:
    return chart.fold_solid(boxes, outward=False)


def less(gaps: Boxes, boxes: Boxes, chart: Chart) -> Boxes:
    """What `boxes` leave of `gaps`."""
    pieces = pieces_of(boxes, chart)[0]
    if not len(gaps) or not len(pieces):
        return gaps
    return uncovered(gaps, pieces, BoxTree(pieces).all_pairs(gaps) if len(gaps) > 4 else None)


def overlapping(boxes: Boxes, gaps: Boxes, chart: Chart) -> Mask:
    """Which boxes share some volume with a gap."""
    found = np.zeros(len(boxes), bool)
    if len(gaps):
        pieces, owner = pieces_of(boxes, chart)
        inner = Boxes(np.nextafter(pieces.lower, np.inf), np.nextafter(pieces.upper, -np.inf))
        found[owner[BoxTree(gaps).touched(inner)]] = True
    return found


def buckets(points: Floats, share: float, metric: Metric) -> Ints:
    """A key per point. Points share one within about `share` of their norm, as cells grow with it."""
    scale = np.exp2(np.floor(np.log2(metric(points) + 1e-100)))
    return row_keys(
        np.column_stack([scale, np.floor((points - metric.chart.origin) / np.outer(share * scale, metric.reach))])
    )


def leaders(keys: Ints) -> Ints:
    """The first row with each key, in order."""
    return np.sort(np.unique(keys, return_index=True)[1])


def relative_size(cells: Cells, metric: Metric) -> Floats:
    return cells.radii[:, 0] / metric.reach[0] / metric(cells.centers)


def fill(gaps: Boxes, offered: Cells, metric: Metric, most: int) -> tuple[Cells, Boxes]:
    """Cells that cover all that `offered` does of `gaps`, unless that takes more than `most`, and the gaps left.

    Each round takes the largest cell of each bucket and forgets those that no longer reach a gap. So the exact cover
    is only ever decided for a few layers of cells, however many overlap.
    """
    pool = offered[np.argsort(-offered.radii[:, 0], kind="stable")]
    chosen, share = pool[:0], 4 * float(np.quantile(relative_size(pool, metric), 0.95)) if len(pool) else 0.0
    while len(chosen) < most and len(pool := pool[overlapping(pool.boxes, gaps, metric.chart)]):
        everything = len(pool) <= _ALL_AT_ONCE or share < 1e-9
        picked = np.arange(len(pool)) if everything else leaders(buckets(pool.centers, share, metric))
        picked = picked[np.argsort(-relative_size(pool[picked], metric), kind="stable")[: most - len(chosen)]]
        chosen, gaps = chosen.join(pool[picked]), less(gaps, pool[picked].boxes, metric.chart)
        pool, share = pool[np.delete(np.arange(len(pool)), picked)], share * _FINER
    return chosen, gaps


def needed(cells: Boxes, fixed: Boxes, area: Boxes, chart: Chart) -> Mask:
    """Cells that leave, with `fixed`, the same union within the box `area`. None of them is redundant."""
    count = len(cells)
    pieces, owner = pieces_of(Boxes.join(cells, fixed), chart)
    parts = pieces.clip(area)
    own = np.flatnonzero(parts.solid & (owner < count))
    parts, part_owner = parts[own], owner[own]
    standing = np.r_[np.bincount(part_owner, minlength=count) > 0, np.ones(len(fixed), bool)]
    part, piece = BoxTree(pieces).all_pairs(parts)
    # Small cells go first.
    rank = np.argsort(np.argsort(np.bincount(part_owner, parts.volumes, len(standing)), kind="stable"))
    doubtful = standing & (np.arange(len(standing)) < count)
    while doubtful.any():
        live = doubtful[part_owner[part]] & standing[owner[piece]] & (part_owner[part] != owner[piece])
        part, piece = part[live], piece[live]
        doubtful[part_owner[_exposed(parts, doubtful[part_owner], pieces, part, piece)]] = False
        # Two redundant neighbours may each rely on the other, so only the lower in rank goes in this round.
        cell, other = part_owner[part], owner[piece]
        going = doubtful.copy()
        going[cell[doubtful[other] & (rank[other] < rank[cell])]] = False
        standing[going] = doubtful[going] = False
    return standing[:count]


def _exposed(roots: Boxes, asked: Mask, boxes: Boxes, root: Ints, box: Ints) -> Mask:
    """Which of the asked roots are not wholly covered by the boxes that they are paired with."""
    exposed = np.zeros(len(roots), bool)
    # A bare corner settles most roots cheaply.
    for high in itertools.islice(itertools.product((False, True), repeat=roots.lower.shape[1]), _CORNERS):
        corners = np.where(high, roots.upper, roots.lower)[root]
        held = np.bincount(root[Boxes(corners, corners).within(boxes[box])], minlength=len(roots)) > 0
        exposed |= asked & ~held
        root, box = root[held[root]], box[held[root]]
    source = np.flatnonzero(asked & ~exposed)
    level = Level.start(roots[source], boxes, (np.searchsorted(source, root), box))
    while len(level):
        exposed[source[level.counts() == 0]] = True
        undecided = ~exposed[source] & ~level.filled()
        level.keep(undecided)
        level.cut(*level.best_planes())
        source = np.repeat(source[undecided], 2)
    return exposed
