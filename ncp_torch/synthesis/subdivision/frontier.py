"""The state of a run: open cells, certified cells, and cells given up on."""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ncp_torch.arrays import Floats, Ints, Mask
from ncp_torch.certify.base import Certifier, Proofs, proved_rates
from ncp_torch.errors import InputError
from ncp_torch.geometry.boxes import Boxes
from ncp_torch.policy.cells import CellTable, Rows, as_tensors, from_tensors
from ncp_torch.problem import Problem

# The keys of columns in a checkpoint, where they are not the columns' names.
_KEYS = {"contraction": "ratio", "overshoot": "peak"}


@dataclass(frozen=True, eq=False)
class OpenCells(Rows):
    """Cells with no proof yet, each with the best signal so far."""

    table: CellTable
    tries: Ints  # searches that found little or nothing for the centre
    strikes: Floats  # splits, down this line of cells, made with little or nothing in hand
    parked: Mask  # waiting until no other cell is open
    waited: Mask  # has done so since chains were allowed
    best_rate: Floats  # the best rate seen at the centre, for saying why a cell failed
    parent: Ints  # in a refinement, the certified row that this cell would replace

    @staticmethod
    def of(table: CellTable) -> OpenCells:
        zeros = np.zeros(len(table), np.int64)
        return OpenCells(table, zeros, zeros + 0.0, zeros > 0, zeros > 0, zeros - np.inf, zeros - 1)


@dataclass(frozen=True, eq=False)
class ProvedCells(Rows):
    """Cells whose own signal is proved. Whether they land on the table is settled at the end."""

    table: CellTable
    proofs: Proofs
    rates: Floats

    @staticmethod
    def again(certifier: Certifier, table: CellTable, steps: Ints, rates: Floats) -> ProvedCells:
        """Stored rows with fresh proofs."""
        proofs = certifier.prove(table, steps)
        # Half of the spare that stored rates carry: enough for another machine's rounding.
        slow = ~(proved_rates(proofs.contraction * (1 - 5e-10), steps * certifier.spec.data.dt) >= rates)
        if slow.any():
            raise InputError(
                f"Stored cells serve only their own system, but cell {slow.argmax()} does not reach its rate with "
                "this one. Pass the system that they were made for, or start afresh."
            )
        return ProvedCells(table, proofs, rates)

    @staticmethod
    def none_like(table: CellTable) -> ProvedCells:
        empty = table[:0]
        scalars = np.zeros(0)
        return ProvedCells(
            empty, Proofs(np.zeros(0, np.int64), scalars, scalars, empty.centers, empty.centers), scalars
        )


@dataclass(frozen=True)
class Outcome:
    """What one batch adds to the frontier, in place of the open rows that it took."""

    proved: ProvedCells
    reopened: OpenCells
    lost: OpenCells
    parents: Ints  # `OpenCells.parent` of each proved cell
    slacks: Floats


@dataclass
class Frontier:
    """All that a checkpoint has to hold. The first `locked` proved rows, of an earlier policy, never change."""

    open: OpenCells
    proved: ProvedCells
    lost: OpenCells
    reserve: OpenCells  # outside the region, opened only if a signal lands there
    locked: int = 0
    stalls: int = 0  # times that only parked cells were left
    missing: float = math.inf  # the volume with no proof at the last stall that had lowered it markedly
    idle: int = 0  # stalls since then
    repairs: int = 0
    passes: int = 0  # of refinement
    economised: int = 0  # visits to proved rows, one pass after another, to lower their cost

    def __post_init__(self) -> None:
        #: `new_volume` at the start of each round. It is for advice only, so no checkpoint holds it.
        self.history: list[float] = []

    @property
    def new_volume(self) -> float:
        """The volume of the proved cells that are not an earlier policy's."""
        return float((2 * self.proved.table.radii[self.locked :]).prod(-1).sum())

    @staticmethod
    def of(table: CellTable) -> Frontier:
        none = OpenCells.of(table[:0])
        return Frontier(OpenCells.of(table), ProvedCells.none_like(table), none, none)

    def state(self) -> dict[str, Any]:
        """Tensors and numbers only, so that it loads under `weights_only`."""
        state = {field.name: as_tensors(getattr(self, field.name), _KEYS) for field in dataclasses.fields(self)}
        # Without a cost, a checkpoint has just the keys of version 1.
        return {name: value for name, value in state.items() if name != "economised" or value}

    def restore(self, state: dict[str, Any]) -> None:
        for field in dataclasses.fields(self):
            saved = ({"economised": 0} | state)[field.name]
            setattr(self, field.name, from_tensors(getattr(self, field.name), saved, _KEYS))


def blank_table(boxes: Boxes, problem: Problem) -> CellTable:
    """Cells that all play u*."""
    return problem.law.blank(boxes.centers, boxes.radii, problem.data.u_star, problem.knots)
