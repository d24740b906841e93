"""What becomes of a cell that no signal serves whole. These rules decide effort, never soundness."""

from __future__ import annotations

import numpy as np

from ncp_torch.arrays import Floats, Ints, Mask
from ncp_torch.geometry.grid import split
from ncp_torch.synthesis.funnel.frontier import OpenCells, Trouble

# Pieces get signals of their own, so they need not be as small as their parent's shares say.
_BOLDNESS, _MOST_PIECES, _FIT = 0.8, 16, 0.9
# A line of cells ends after this many setbacks, counted once it is below that share of the region.
_SETBACKS, _COARSE = 8, 1 / 16
# Nor is a cell split that is this much smaller than the typical proved one: it would trace an edge without end.
_SLIVER = 2.0**-10


def parts_for(shares: Floats) -> Ints:
    """Slices per axis: at least one cut, then more along the axes that training shrank most."""
    parts, rows = np.ones(shares.shape, np.int64), np.arange(len(shares))
    most = np.clip(shares.prod(-1) ** -_BOLDNESS, 2, _MOST_PIECES)
    while len(rows):
        more = parts[rows]
        more[np.arange(len(rows)), (more * shares[rows]).argmin(-1)] += 1
        allowed = more.prod(-1) <= most[rows]
        parts[rows[allowed]] = more[allowed]
        rows = rows[allowed & ((more * shares[rows]).min(-1) < _FIT)]
    return parts


def hopeless(cells: OpenCells, typical_volume: float, lattice: Floats) -> Mask:
    thin = np.any(cells.upper - cells.lower < 2**16 * lattice, axis=-1)
    return (cells.setbacks >= _SETBACKS) | (cells.boxes.volumes < _SLIVER * typical_volume) | thin


def pieces_of(
    cells: OpenCells, scale: Floats, region_volume: float, lattice: Floats, excused: Mask | bool = False
) -> OpenCells:
    """Each piece keeps its parent's lender. An `excused` cell's split is no setback."""
    boxes, trained = cells.boxes, cells.trouble == Trouble.TOO_WIDE
    # Where training has nothing to say, the widest axis is halved.
    widths = boxes.radii / scale
    shares = np.where(trained[:, None], cells.shares, 1) * (1 - 1e-3 * widths / widths.max(-1, keepdims=True))
    parts = parts_for(shares)
    pieces, parent = split(boxes, parts, lattice)
    cost = np.select([cells.trouble == Trouble.NO_PATH, cells.trouble >= Trouble.TOO_LONG], [2, 1])
    cost = cost + 2 * (trained & (cells.shares.max(-1) < 0.01))
    setbacks = np.where(
        (cost > 0) & ~np.asarray(excused), cells.setbacks + cost * (boxes.volumes < _COARSE * region_volume), 0
    )
    updated = cells.replace(shares=np.minimum(shares * parts, 1), setbacks=setbacks, tried_at=0 * setbacks - 1)
    return updated[parent].replace(lower=pieces.lower, upper=pieces.upper)
