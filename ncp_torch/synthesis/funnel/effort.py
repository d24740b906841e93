"""Under constraints: which cells are worth a round, and when the rest are given up. No proof rests on this.

Starts that cannot keep the constraints are usual, and the edge of those that can could be traced without end.
"""

from __future__ import annotations

import numpy as np

from ncp_torch.arrays import Mask
from ncp_torch.geometry.boxes import Boxes
from ncp_torch.geometry.tree import BoxTree

# A cell is small below this share of the size of the cells that hold half of the volume served.
_SMALL = 1 / 8
# Small cells are given up once they hold this share of that volume, or the last rounds added that share.
_REMAINDER, _GAIN, _ROUNDS = 0.005, 0.006, 3


def small(cells: Boxes, served: Boxes) -> Mask:
    if not len(served):
        return np.zeros(len(cells), bool)
    volumes = np.sort(served.volumes)
    return cells.volumes < _SMALL * volumes[np.searchsorted(np.cumsum(volumes), volumes.sum() / 2)]


def spent(cells: Boxes, pathless: Mask, served: Boxes, history: list[float]) -> bool:
    """Whether the `cells` left to search no longer pay. `history` holds the volume served before each round."""
    if not len(cells) or not np.all(small(cells, served) | pathless) or not len(served):
        return False
    volume = float(served.volumes.sum())
    stalled = len(history) > _ROUNDS and volume - history[-1 - _ROUNDS] < _GAIN * volume
    return stalled or cells.volumes.sum() < _REMAINDER * volume


def bordering(cells: Boxes, others: Boxes) -> Mask:
    """Cells that touch one of the others, so that a part of them may be like it."""
    return BoxTree(others).touched(cells) if len(others) and len(cells) else np.zeros(len(cells), bool)
