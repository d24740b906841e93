"""Refinement with feedback: replace the slowest cells by their halves, wherever neither half settles later."""

from __future__ import annotations

import numpy as np

from ncp_torch.arrays import Floats, Ints
from ncp_torch.geometry.grid import lattice_step
from ncp_torch.policy.funnels import Funnels
from ncp_torch.policy.policy import Policy
from ncp_torch.settings import Settings
from ncp_torch.synthesis.algorithm import Worker
from ncp_torch.synthesis.funnel.base import FunnelAlgorithm, Setup
from ncp_torch.synthesis.funnel.frontier import OpenCells, Outcome, ProvedCells
from ncp_torch.synthesis.funnel.landings import landed
from ncp_torch.synthesis.funnel.splitting import hopeless, pieces_of

# When refining against the clock, each pass splits this many of the slowest cells at most.
_TIMED_PASS = 32
# Cells are compared by when they settle within this share of the core.
_SETTLED = 1e-3


class FunnelRefinement(FunnelAlgorithm):
    """Splits the slowest `share` of the cells once or, if `timed`, pass after pass until the time is spent."""

    task = "refine with feedback"

    def __init__(self, setup: Setup, settings: Settings, kept: Policy, share: float, timed: bool) -> None:
        super().__init__(setup, settings, kept)
        self.share, self.against_clock = share, timed
        self.lattice = lattice_step(self.frontier.proved.table.boxes)

    def plan_round(self, most: int) -> Ints:
        frontier, graph = self.frontier, self.graph()
        tolerance = np.maximum(_SETTLED * self.data.epsilon, graph.nodes.reach[graph.final].max((0, 1)))
        self.level_times, self.cell_times = graph.settling_times(tolerance)
        if not len(frontier.open) and (self.against_clock or not frontier.passes):
            frontier.passes += 1
            self._open_slowest()
        # Whole families only: a cell is replaced by both of its halves or by neither.
        parents = frontier.open.replaces
        return np.flatnonzero(parents <= parents[: self.round_size(most)].max(initial=-1))

    def _open_slowest(self) -> None:
        proved = self.frontier.proved
        count = int(np.ceil(self.share * len(proved)))
        rows = np.argsort(-self.cell_times, kind="stable")
        rows = np.sort(rows[~self.fixed()[rows]][: min(count, _TIMED_PASS if self.against_clock else count)])
        cells = OpenCells.of(proved.table.boxes[rows]).replace(lender=np.arange(len(rows)), replaces=rows)
        halves = pieces_of(cells[~hopeless(cells, 0.0, self.lattice)], self.model.tuning.scale, 0.0, self.lattice)
        self.frontier.reopen(halves, self.signals.continued(proved.table[rows], proved.funnels.steps[rows]))

    def _times(self, funnels: Funnels) -> Floats:
        """Infinite for a signal that does not land in the core."""
        return np.where(
            funnels.level >= 0, funnels.steps * self.data.dt + self.level_times[funnels.level.clip(0)], np.inf
        )

    def search(self, rows: Ints, worker: Worker) -> Outcome:
        cells = self.frontier.open[rows]
        inherited = self.inherited(cells)
        table = inherited.join(self.signals(inherited, cells.shares, [], self.settings, worker).table)
        with self.timed("certify"):
            funnels, _ = landed(self.certifier, self.core, table, self.problem.knots, lambda: None, self.model.tuning)
        times = self._times(funnels).reshape(2, -1)
        best = ProvedCells(table, funnels)[times.argmin(0) * len(cells) + np.arange(len(cells))]
        slacks = self.cell_times[cells.replaces] - times.min(0)
        kept = slacks >= 0
        return Outcome(best[kept], cells.replaces[kept], cells[:0], table[:0], cells[~kept], slacks)

    def absorb(self, rows: Ints, outcomes: list[Outcome]) -> None:
        frontier, old = self.frontier, self.frontier.proved
        pieces = old[:0].join(*(outcome.proved for outcome in outcomes))
        parents = np.concatenate([outcome.replaces for outcome in outcomes])
        # A family may be spread over processes, so one's failure has to undo the others' pieces.
        taken = ~np.isin(parents, np.concatenate([outcome.lost.replaces for outcome in outcomes]))
        kept = np.flatnonzero(~np.isin(np.arange(len(old)), parents[taken]))
        origin = np.r_[kept, parents[taken]]
        order = np.argsort(origin, kind="stable")
        waiting = frontier.open[np.delete(np.arange(len(frontier.open)), rows)]
        frontier.proved = old[kept].join(pieces[taken])[order]
        frontier.open = waiting.replace(replaces=np.searchsorted(origin[order], waiting.replaces))
        self.slacks = np.concatenate([outcome.slacks for outcome in outcomes])

    def shortfall(self, reason: str) -> str:
        return "Refinement adds no ground: use expand for that."
