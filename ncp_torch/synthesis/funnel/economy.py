"""Lowering the user's cost once a region is covered: cells are halved, and take cheaper signals where those are proved.

A cell is only ever replaced by proved pieces that tile it, so a run that stops early loses no coverage.
"""

from __future__ import annotations

import dataclasses
import functools

import numpy as np

from ncp_torch.arrays import Floats, Ints
from ncp_torch.certify.funnel.certifier import SPARE, loosened
from ncp_torch.geometry.boxes import Boxes
from ncp_torch.policy.cells import CellTable
from ncp_torch.policy.funnels import IN_CELLS, NOWHERE
from ncp_torch.policy.policy import Policy
from ncp_torch.settings import Settings
from ncp_torch.synthesis.algorithm import Worker
from ncp_torch.synthesis.funnel.base import Setup
from ncp_torch.synthesis.funnel.covering import FunnelCovering
from ncp_torch.synthesis.funnel.frontier import OpenCells, Outcome, ProvedCells
from ncp_torch.synthesis.funnel.signals import SignalSearch
from ncp_torch.synthesis.funnel.splitting import hopeless, pieces_of
from ncp_torch.systems.traced import RunningCost

# A piece is halved again if it saved, or might yet save, this share of its cost, and that share of the whole region's.
_SAVING, _SHARE_SAVED = 0.01, 1e-5
# The table may grow by this factor, or to that many cells.
_GROWTH, _FREE_CELLS = 3, 2000
# This much of a round goes to cells that seemed finished.
_RETRIED_SHARE = 0.25


class Economising(FunnelCovering):
    """Covers as if there were no cost, and then goes over the proved cells. An open cell then `replaces` one."""

    task = "lower a cost with feedback"

    def __init__(
        self, setup: Setup, settings: Settings, kept: Policy | None = None, share: float | None = None
    ) -> None:
        """With a `share`, nothing new is covered, and that share of the kept cells is gone over, the dearest first."""
        super().__init__(setup, settings, kept)
        self.share, self.untouched = share or 1.0, 0 if share or kept is None else len(kept)
        if share:
            self.frontier.open = self.frontier.open[:0]

    @functools.cached_property
    def costed(self) -> SignalSearch:
        return SignalSearch(
            dataclasses.replace(self.model, cost=self.problem.cost), self.certifier, self.knots, self.timed
        )

    def plan_round(self, most: int) -> Ints:
        frontier = self.frontier
        if not frontier.passes:
            if len(rows := super().plan_round(most)) or not len(frontier.proved):
                return rows
            self._open_dearest()
        proved = frontier.proved
        room = max(_GROWTH * frontier.passes, _FREE_CELLS) - len(proved)
        if room <= 0:
            frontier.open = frontier.open[:0]
        payoffs = frontier.open.shares[:, 0] * frontier.open.boxes.volumes
        size = min(self.round_size(most) // 2, max(room, 0))
        retried = (
            self._reopen(int(_RETRIED_SHARE * size)) if len(payoffs) and self.share == 1 else np.zeros(0, np.int64)
        )
        return np.concatenate([np.sort(np.argsort(-payoffs, kind="stable")[: size - len(retried)]), retried])

    def _reopen(self, most: int) -> Ints:
        """Queue finished cells again, drawn by volume: a neighbour may since have found a cheaper way."""
        frontier, boxes = self.frontier, self.frontier.proved.table.boxes
        finished = np.setdiff1d(np.flatnonzero(~self.fixed()), frontier.open.replaces)
        finished = finished[finished >= self.untouched]
        # Every process of a run, and a resumed one, has to draw the same.
        luck = np.random.default_rng([len(boxes), len(frontier.open)]).exponential(size=len(finished))
        rows = finished[np.argsort(luck / boxes.volumes[finished], kind="stable")[:most]]
        frontier.open = frontier.open.join(_queued(boxes[rows], rows, np.ones(len(rows))))
        return np.arange(len(frontier.open) - len(rows), len(frontier.open))

    def _open_dearest(self) -> None:
        """`passes` records the size of the table, `history` its cost, and an open cell's `shares` its likely saving."""
        frontier, proved = self.frontier, self.frontier.proved
        costs = self._costs(proved.table, proved.funnels.steps)[0]
        rows = np.argsort(-costs, kind="stable")
        rows = rows[~self.fixed()[rows] & (rows >= self.untouched)][: int(np.ceil(self.share * len(proved)))]
        frontier.passes, frontier.lost = len(proved), frontier.lost.join(frontier.open)
        frontier.history.append(float(np.nansum(np.abs(costs) * proved.table.boxes.volumes)))
        frontier.open = _queued(proved.table.boxes[rows], rows, np.abs(costs[rows]))

    def _costs(self, table: CellTable, steps: Ints) -> tuple[Floats, Floats]:
        return self.costed.simulated_costs(self.costed.continued(table, steps))

    def search(self, rows: Ints, worker: Worker) -> Outcome:
        if not self.frontier.passes:
            return super().search(rows, worker)
        known, cells = self.frontier.proved, self.frontier.open[rows]
        cells = cells.replace(shares=np.ones_like(cells.shares))
        pieces = pieces_of(cells[~hopeless(cells, 0.0, self.lattice)], self.model.tuning.scale, 0.0, self.lattice)
        parents = known[pieces.replaces]
        old = self._inherited_proofs(pieces, parents)
        guesses = [self.costed.neighbours(old.table, known.table, known.funnels.steps, worker.rng) for _ in range(2)]
        found = self.costed(
            self.costed.continued(old.table, old.funnels.steps), pieces.shares, guesses, self.settings, worker
        )
        new = ProvedCells(found.table, self._landed(found.table, False, False)[0])
        self._drop_lingering(pieces, new.table, new.funnels, np.arange(len(new)), worker)
        (before, central), (after, trained) = (self._costs(part.table, part.funnels.steps) for part in (old, new))
        cheaper = (new.funnels.level >= 0) & ((after < before) | (old.funnels.level == NOWHERE))
        old[cheaper] = new[cheaper]
        # A cheaper path, from the centre or from near a corner, may yet be proved for a smaller cell.
        saved = np.nan_to_num(np.where(cheaper, before - after, 0))
        regrets = self.costed.regrets(self.costed.continued(old.table, old.funnels.steps), guesses, worker)
        hoped = np.fmax(saved, np.fmax(regrets, (np.where(cheaper, trained, central) - found.costs) * found.arrives))
        again = (hoped > _SAVING * np.abs(before)) & (
            hoped * pieces.boxes.volumes > _SHARE_SAVED * self.frontier.history[-1]
        )
        taken = np.isin(pieces.replaces, pieces.replaces[(saved > 0.2 * _SAVING * np.abs(before)) | again])
        taken &= ~np.isin(pieces.replaces, pieces.replaces[old.funnels.level == NOWHERE])
        queued = _queued(pieces.boxes[taken], np.arange(taken.sum()), hoped[taken])[again[taken]]
        return Outcome(old[taken], pieces.replaces[taken], queued, old.table[:0], cells[:0], found.slack)

    def _inherited_proofs(self, pieces: OpenCells, parents: ProvedCells) -> ProvedCells:
        """A landing in cells counts only within the parent's, which keeps every rank."""
        table = parents.table.replace(centers=pieces.boxes.centers, radii=pieces.boxes.radii)
        with self.timed("certify"):
            funnels = loosened(self.certifier.prove(table, parents.funnels.steps, self.core, SPARE))
        ranked = (parents.funnels.level == IN_CELLS) & funnels.landings.within(parents.funnels.landings)
        funnels.level[(funnels.level == IN_CELLS) & ~ranked] = NOWHERE
        return ProvedCells(table, funnels)

    def absorb(self, rows: Ints, outcomes: list[Outcome]) -> None:
        frontier = self.frontier
        if not frontier.passes:
            return super().absorb(rows, outcomes)
        replaced = np.concatenate([outcome.replaces for outcome in outcomes])
        kept = np.delete(np.arange(len(frontier.proved)), replaced)
        waiting = frontier.open[np.delete(np.arange(len(frontier.open)), rows)]
        frontier.proved, frontier.open = (
            frontier.proved[kept],
            waiting.replace(replaces=np.searchsorted(kept, waiting.replaces)),
        )
        for outcome in outcomes:
            queued = outcome.reopened
            frontier.open = frontier.open.join(queued.replace(replaces=queued.replaces + len(frontier.proved)))
            frontier.proved = frontier.proved.join(outcome.proved)
        self.slacks = np.concatenate([outcome.slacks for outcome in outcomes])

    def unserved(self) -> OpenCells:
        return self.frontier.open[:0] if self.frontier.passes else self.frontier.open


def covering_with(cost: RunningCost | None) -> type[FunnelCovering]:
    return FunnelCovering if cost is None else Economising


def _queued(boxes: Boxes, rows: Ints, savings: Floats) -> OpenCells:
    cells = OpenCells.of(boxes)
    return cells.replace(replaces=rows, shares=cells.shares * savings[:, None])
