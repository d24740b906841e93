"""What covering and refining with feedback share: the certifier, the search, the frontier and the final policy."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import nn

from ncp_torch.arrays import Floats, Ints, Mask
from ncp_torch.certify.funnel.certifier import SPARE, FunnelCertifier, loosened
from ncp_torch.certify.funnel.guarantee import certified_policy, landing_graph, ranks_of, trimmed
from ncp_torch.errors import InputError, NotCertifiedError, PolicyFileError
from ncp_torch.geometry.boxes import Boxes
from ncp_torch.geometry.grid import lattice_step
from ncp_torch.policy.cells import CellTable, as_tensors, from_tensors
from ncp_torch.policy.funnels import IN_CELLS, NOWHERE, CoreLevels, LandingGraph
from ncp_torch.policy.policy import Policy
from ncp_torch.problem import Problem
from ncp_torch.search.funnel.model import SearchModel, Tuning
from ncp_torch.search.funnel.training import PARAMETERS, optimizer_for
from ncp_torch.settings import Settings
from ncp_torch.synthesis.algorithm import Algorithm, Progress
from ncp_torch.synthesis.funnel.frontier import Frontier, OpenCells, Outcome, ProvedCells
from ncp_torch.synthesis.funnel.signals import SignalSearch, table_knots

# A round's cells hold about this many numbers for each of their arrays, and are at most that many per process.
_ROUND_NUMBERS, _ROUND_CELLS = 2**22, 512


@dataclass(frozen=True)
class Setup:
    """A problem with feedback, how to search it, and the rates to choose from. Each process builds on this."""

    problem: Problem
    tuning: Tuning
    rates: Floats


class FunnelAlgorithm(Algorithm[Outcome]):
    checkpoint_version = 1
    parameter_names = PARAMETERS

    def __init__(self, setup: Setup, settings: Settings, kept: Policy | None = None) -> None:
        super().__init__(setup.problem, settings)
        self.spec, self.data, self.rates = setup.problem.spec, setup.problem.data, setup.rates
        # A cost would only make cells harder to prove, so it waits until they are. Relayed signals get no second turn.
        cost = setup.problem.cost if setup.tuning.relay else None
        self.model = SearchModel(setup.problem.system.graph(), self.data, setup.tuning, self.spec.free_space, cost)
        with self.timed("certify"):
            self.certifier = FunnelCertifier.of(self.model.graph, self.spec)
            self.core = proved_core(self.certifier)
        self.knots = max(table_knots(self.model), 0 if kept is None else kept.signals.shape[1])
        self.lattice, self.slacks = lattice_step(self.spec.readings), np.zeros(0)
        lenders = self.signals.core_table(self.data.x_star[None], self.data.epsilon[None])
        none = OpenCells.of(self.spec.readings[:0])
        cells, steps = (lenders[:0], none.lender) if kept is None else (kept.table(), kept.steps.cpu().numpy())
        cells = cells.padded(self.knots, self.data.u_star)
        self.frontier = Frontier(none, lenders, reproved(self.certifier, self.core, cells, steps), none)

    @functools.cached_property
    def signals(self) -> SignalSearch:
        return SignalSearch(self.model, self.certifier, self.knots, self.timed)

    def optimizer(self, parameters: Mapping[str, nn.Parameter]) -> torch.optim.Optimizer:
        return optimizer_for(parameters)

    def round_size(self, most: int) -> int:
        """`most` is the settings' batch size for each process."""
        per_cell = self.knots * len(self.data.x_star) * len(self.data.u_star)
        affordable = int(np.clip(_ROUND_NUMBERS // per_cell, 64, _ROUND_CELLS))
        return min(most, affordable * max(most // self.settings.batch_size, 1))

    def inherited(self, cells: OpenCells) -> CellTable:
        """The cells, each playing its parent's signal."""
        return self.frontier.lenders[cells.lender].replace(centers=cells.boxes.centers, radii=cells.boxes.radii)

    def graph(self) -> LandingGraph:
        proved = self.frontier.proved
        ranks = ranks_of(self.spec, proved.table, proved.funnels)
        return landing_graph(self.spec, self.core, proved.table, proved.funnels, ranks)

    def fixed(self) -> Mask:
        """Proved cells that keep their signals: those that hold a parked core in its target, and relayed ones."""
        levels = self.frontier.proved.funnels.level
        holding = np.isin(np.arange(len(levels)) + len(self.core.levels), self.graph().final)
        return holding | ((levels < 0) & bool(self.model.tuning.relay))

    def unserved(self) -> OpenCells:
        """The open cells that no proved cell covers."""
        return self.frontier.open

    def cell_count(self) -> int:
        return len(self.unserved()) + len(self.frontier.proved)

    def progress(self) -> Progress:
        frontier = self.frontier
        proved, missing = frontier.proved.table.boxes, (self.unserved().boxes, frontier.lost.boxes)
        share = proved.volumes.sum() / Boxes.join(proved, *missing).volumes.sum()
        # No cell claims a rate, so the pace shown is that of its signal.
        return Progress(float(share), proved, *missing, 1 / (frontier.proved.funnels.steps * self.data.dt), self.slacks)

    def finish(self, reason: str) -> Policy:
        with self.timed("trim"):
            proved = self.frontier.proved
            rows, ranks = trimmed(self.spec, proved.table, proved.funnels)
            if not len(rows):
                raise NotCertifiedError(f"Nothing is certified but the core. {self.shortfall(reason)}")
            proved = proved[rows]
            table = proved.table.padded(int(proved.funnels.steps.max()), self.data.u_star)
            return certified_policy(self.certifier, self.core, table, proved.funnels, ranks, self.rates)

    def frontier_state(self) -> dict[str, Any]:
        """The funnels are left out: a resumed run proves them again."""
        state = {field.name: getattr(self.frontier, field.name) for field in dataclasses.fields(self.frontier)}
        proved = state.pop("proved")
        state |= {"proved": proved.table, "steps": proved.funnels.steps}
        return {name: as_tensors(value) for name, value in state.items()}

    def restore_frontier(self, saved: dict[str, Any]) -> None:
        like = self.frontier
        try:
            table, steps = from_tensors(like.lenders, saved["proved"]), saved["steps"].numpy()
            names = {field.name for field in dataclasses.fields(like)} - {"proved"}
            fields = {name: from_tensors(getattr(like, name), saved[name]) for name in names}
        except (LookupError, AttributeError, TypeError) as error:
            raise PolicyFileError(f"The checkpoint's frontier is not whole: {error!r}. Start afresh.") from error
        self.frontier = Frontier(proved=reproved(self.certifier, self.core, table, steps), **fields)


def proved_core(certifier: FunnelCertifier) -> CoreLevels:
    if (core := certifier.core()) is None:
        raise NotCertifiedError(
            f"Nothing is certified: the regulator is not proved to hold the core at dt={certifier.spec.data.dt:g}. "
            "Choose a smaller dt, or smaller bounds on the disturbance and the measurement error."
        )
    return core


def reproved(certifier: FunnelCertifier, core: CoreLevels, table: CellTable, steps: Ints) -> ProvedCells:
    """Stored rows with fresh proofs."""
    funnels = loosened(certifier.prove(table, steps, core, SPARE))
    hopeless = funnels.level == NOWHERE
    if (funnels.level == IN_CELLS).any():
        hopeless = ~np.isin(np.arange(len(table)), trimmed(certifier.spec, table, funnels)[0])
    if hopeless.any():
        raise InputError(
            f"Stored cells serve only their own system, but cell {hopeless.argmax()} is not proved to reach the core "
            "with this one. Pass the system that they were made for, or start afresh."
        )
    return ProvedCells(table, funnels)
