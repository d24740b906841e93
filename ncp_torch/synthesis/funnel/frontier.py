"""The state of a run with feedback: open cells, proved cells, and cells given up on."""

from __future__ import annotations

import enum
from dataclasses import dataclass, field

import numpy as np

from ncp_torch.arrays import Floats, Ints
from ncp_torch.geometry.boxes import Boxes
from ncp_torch.policy.cells import CellTable, Rows
from ncp_torch.policy.funnels import Funnels


class Trouble(enum.IntEnum):
    """Why a cell has no proof yet."""

    NONE = 0
    NO_PATH = 1  # no trajectory from its centre reached the core
    TOO_WIDE = 2  # one did, but not the whole cell's funnel
    TOO_LONG = 3  # the funnel does, but only after the horizon
    TOO_LOOSE = 4  # it does in time, but so long after the real loops that the settling time would mislead
    AT_EDGE = 5  # it lies at the edge of the starts that can keep the constraints, and was not worth splitting


@dataclass(frozen=True, eq=False)
class OpenCells(Rows):
    lower: Floats
    upper: Floats
    shares: Floats  # of each half-width, that a signal is expected to serve
    lender: Ints  # the row of the frontier's `lenders` that has its parent's signal
    trouble: Ints
    setbacks: Ints  # splits, down this line of cells, that were made with nothing in hand
    tried_at: Ints  # how many cells were proved when its signal was last too long; -1 if it never was
    replaces: Ints  # in a refinement, the proved row that it is a piece of

    @staticmethod
    def of(boxes: Boxes) -> OpenCells:
        zeros = np.zeros(len(boxes), np.int64)
        counters = (zeros, zeros + Trouble.NONE, zeros + 0, zeros - 1, zeros - 1)
        return OpenCells(boxes.lower, boxes.upper, np.ones_like(boxes.lower), *counters)

    @property
    def boxes(self) -> Boxes:
        return Boxes(self.lower, self.upper)


@dataclass(frozen=True, eq=False)
class ProvedCells(Rows):
    table: CellTable
    funnels: Funnels


@dataclass(frozen=True)
class Outcome:
    """What one batch adds to the frontier, in place of the open rows that it took."""

    proved: ProvedCells
    replaces: Ints  # `OpenCells.replaces` of each proved cell
    reopened: OpenCells
    lenders: CellTable  # of the reopened cells
    lost: OpenCells
    slacks: Floats


@dataclass
class Frontier:
    """All that changes from round to round."""

    open: OpenCells
    lenders: CellTable
    proved: ProvedCells
    lost: OpenCells
    passes: int = 0  # of refinement
    history: list[float] = field(default_factory=list)  # the proved volume at the start of each round

    def reopen(self, cells: OpenCells, lenders: CellTable) -> None:
        """Add open cells with their own lenders, and forget the lenders that no cell needs."""
        cells = self.open.join(cells.replace(lender=cells.lender + len(self.lenders)))
        needed, lender = np.unique(cells.lender, return_inverse=True)
        self.open, self.lenders = cells.replace(lender=lender), self.lenders.join(lenders)[needed]
