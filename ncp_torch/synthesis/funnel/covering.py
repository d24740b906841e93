"""Covering a region: start from it as one cell, then search, train, certify and split until no cell is open."""

from __future__ import annotations

import dataclasses
import functools

import numpy as np

from ncp_torch.arrays import Floats, Ints, Mask
from ncp_torch.certify.funnel.guarantee import ranks_of
from ncp_torch.certify.invariance.covered_set import CoveredSet
from ncp_torch.certify.specification import BALL_MARGIN
from ncp_torch.geometry.boxes import Boxes
from ncp_torch.geometry.grid import leftover, snap_outward, without
from ncp_torch.policy.cells import CellTable
from ncp_torch.policy.funnels import NOWHERE, Funnels
from ncp_torch.policy.policy import Policy
from ncp_torch.settings import Settings
from ncp_torch.synthesis.algorithm import Worker
from ncp_torch.synthesis.funnel import effort
from ncp_torch.synthesis.funnel.base import FunnelAlgorithm, Setup
from ncp_torch.synthesis.funnel.frontier import OpenCells, Outcome, ProvedCells, Trouble
from ncp_torch.synthesis.funnel.holding import HoldingArea
from ncp_torch.synthesis.funnel.landings import landed
from ncp_torch.synthesis.funnel.shortfall import shortfall
from ncp_torch.synthesis.funnel.signals import SignalSearch
from ncp_torch.synthesis.funnel.splitting import hopeless, pieces_of

# The certifier sees a trained signal that seems to serve this share of its cell: it is often the tighter of the two.
_PROMISING = 0.2
# Rounds after which cells that still have no path show that full coverage is out of reach.
_PATIENCE = 8
# A cell with no path may hide starts that have one, unless it is below this share of the region.
_PATHLESS = 2.0**-9


class FunnelCovering(FunnelAlgorithm):
    task = "cover with feedback"

    def __init__(self, setup: Setup, settings: Settings, kept: Policy | None = None) -> None:
        super().__init__(setup, settings, kept)
        frontier, spec, whole = self.frontier, self.spec, snap_outward(self.spec.readings, self.lattice)
        boxes = spec.free_space.filled(whole, self.lattice, spec.measurement_error)
        self.volume = float((boxes if spec.free_space else spec.readings).volumes.sum())
        self.clipped = bool(len(without(whole, boxes)))
        self.holding = HoldingArea(spec, self.core, self.lattice)
        boxes = Boxes.join(without(boxes, self.holding.box), self.holding.box)
        if kept is not None:
            boxes = leftover(boxes, frontier.proved.table.boxes, self.lattice)
        frontier.open = OpenCells.of(boxes[spec.matters(boxes, BALL_MARGIN)])

    @functools.cached_property
    def _holding_signals(self) -> SignalSearch:
        return SignalSearch(self.holding.model(self.model), self.certifier, self.knots, self.timed)

    def _served(self) -> Boxes:
        """The cells that are proved, or that only wait to be relayed."""
        cells = self.frontier.open
        return Boxes.join(
            self.frontier.proved.table.boxes, cells.boxes[(cells.tried_at >= 0) & bool(self.model.tuning.relay)]
        )

    def plan_round(self, most: int) -> Ints:
        """Inner cells go first, and last those that only wait for others to land in."""
        frontier, served, size = self.frontier, self._served(), self.round_size(most)
        self._covered = functools.cache(self._landing_ground)
        frontier.history.append(float(served.volumes.sum()))
        if self.holding.holds(frontier.lost.boxes).any():
            return np.zeros(0, np.int64)
        if len(rows := np.flatnonzero(self.holding.holds(frontier.open.boxes))):
            return rows[:size]
        self._give_up_edge(served)
        cells, routing = frontier.open, self.model.tuning.routing
        offsets = self.data.chart.wrap(cells.boxes.centers - self.data.x_star)
        distances = np.linalg.norm(offsets / self.model.tuning.scale, axis=-1)
        distances = routing.guide.lengths(cells.boxes.centers) if routing else distances
        small = effort.small(cells.boxes, served) & bool(self.spec.free_space)
        untried, waiting = self._ready(distances, small, size)
        if len(rows := np.r_[untried, waiting] if self.model.tuning.relay or not len(untried) else untried):
            return np.sort(rows)
        # Every cell waits for another. Splitting the innermost may give the others somewhere to land.
        count = max(len(cells) // (32 if self.model.tuning.relay else 4), 2)
        return np.sort(np.argsort(distances, kind="stable")[: min(count, size)])

    def _ready(self, distances: Floats, small: Mask, size: int) -> tuple[Ints, Ints]:
        """The first cells that need a search, and the first that have new cells to land in."""
        cells = self.frontier.open
        untried = np.lexsort((distances, cells.setbacks, small))
        waiting = np.argsort(distances, kind="stable") if self.model.tuning.relay else untried
        renewed = (cells.tried_at >= 0) & (cells.tried_at < len(self.frontier.proved))
        return untried[cells.tried_at[untried] < 0][:size], waiting[renewed[waiting]][:size]

    def _give_up_edge(self, served: Boxes) -> None:
        """Only once full coverage is out of reach."""
        frontier, cells = self.frontier, self.frontier.open
        untried = (cells.tried_at < 0) & (cells.trouble != Trouble.TOO_LONG)
        pathless = (cells.trouble == Trouble.NO_PATH) & (cells.boxes.volumes < _PATHLESS * self.volume)
        hopeless = pathless.any() and len(frontier.history) > _PATIENCE
        partial = self.spec.free_space and (self.clipped or len(frontier.lost) or hopeless)
        if partial and effort.spent(cells.boxes[untried], pathless[untried], served, frontier.history):
            frontier.lost = frontier.lost.join(cells[untried].replace(trouble=np.full(untried.sum(), Trouble.AT_EDGE)))
            frontier.open = cells[~untried]

    def _landing_ground(self) -> CoveredSet | None:
        """The proved cells that leave room for one more signal in a chain."""
        proved = self.frontier.proved
        if not len(proved) or self.settings.hops == 1:
            return None
        ranks = ranks_of(self.spec, proved.table, proved.funnels)
        return CoveredSet.under(self.spec, proved.table.boxes[(ranks > 0) & (ranks < self.settings.hops)])

    def _landed(self, table: CellTable, in_cells: bool, holding: bool) -> tuple[Funnels, Mask]:
        covered = self._covered if in_cells and not holding else lambda: None
        with self.timed("certify"):
            funnels, waits = landed(self.certifier, self.core, table, self.problem.knots, covered, self.model.tuning)
        if holding:
            funnels.level[~self.holding.kept_by(funnels)] = NOWHERE
        return funnels, waits & (not holding)

    def search(self, rows: Ints, worker: Worker) -> Outcome:
        cells, known, relay = self.frontier.open[rows], self.frontier.proved, bool(self.model.tuning.relay)
        table, waiting, holding = (
            self.inherited(cells),
            cells.tried_at >= 0,
            bool(self.holding.holds(cells.boxes).all()),
        )
        signals = self._holding_signals if holding else self.signals
        funnels, waits = self._landed(table, bool(waiting.any()) or relay, holding)
        if relay:
            # A signal that has waited in vain is not worth inheriting.
            waiting |= waits & (cells.trouble != Trouble.TOO_LONG)
            cells.trouble[waiting] = Trouble.TOO_LONG
        self._drop_lingering(cells, table, funnels, np.flatnonzero(~waiting), worker)
        slacks: Floats = np.zeros(0)
        if len(rest := np.flatnonzero((funnels.level == NOWHERE) & ~waiting)):
            guesses = [signals.neighbours(table[rest], known.table, known.funnels.steps)] if len(known) else []
            found = signals(table[rest], cells.shares[rest], guesses, self.settings, worker)
            table[rest], cells.shares[rest], slacks = found.table, found.shares, found.slack
            cells.trouble[rest] = np.where(found.arrives, Trouble.TOO_WIDE, Trouble.NO_PATH)
            if len(tried := rest[found.arrives & (found.shares.prod(-1) > _PROMISING)]):
                funnels[tried], too_long = self._landed(table[tried], True, holding)
                cells.trouble[tried[too_long]] = Trouble.TOO_LONG
                self._drop_lingering(cells, table, funnels, tried, worker)
        proved = funnels.level != NOWHERE
        with self.timed("split"):
            reopened, lost = self._failed(cells[~proved].replace(lender=np.arange((~proved).sum())), worker.expired())
        return Outcome(
            ProvedCells(table, funnels)[proved], cells.replaces[proved], reopened, table[~proved], lost, slacks
        )

    def _drop_lingering(self, cells: OpenCells, table: CellTable, funnels: Funnels, rows: Ints, worker: Worker) -> None:
        """A funnel that only just closes is proved, but slow. Its cell is worth a few more splits."""
        rows = rows[
            (funnels.level[rows] >= 0)
            & (cells.setbacks[rows] < 2)
            & (funnels.steps[rows] > 2 * self.data.default_steps)
        ]
        if len(rows) and not worker.expired() and not self.certifier.regulator.parked and not self.model.tuning.relay:
            rows = rows[self.signals.lingering(table[rows], funnels.steps[rows], worker.rng)]
            funnels.level[rows], cells.trouble[rows] = NOWHERE, Trouble.TOO_LOOSE

    def _failed(self, cells: OpenCells, hurried: bool) -> tuple[OpenCells, OpenCells]:
        """The cells to search next, and those to give up. A `hurried` round was cut short: no reason to split."""
        if hurried:
            return cells.replace(trouble=0 * cells.trouble), cells[:0]
        proved = self.frontier.proved
        # A signal that is too long waits for cells to land in, while their number grows.
        waits = (cells.trouble == Trouble.TOO_LONG) & (cells.tried_at < len(proved)) & (self.settings.hops > 1)
        typical = float(np.median(proved.table.boxes.volumes)) if len(proved) else 0.0
        # A cell with no path, beside one that has a path, lies on the edge of what can keep the constraints.
        excused = (cells.trouble == Trouble.NO_PATH) & bool(self.spec.free_space) & ~self.holding.holds(cells.boxes)
        others = Boxes.join(self._served(), cells.boxes[cells.trouble != Trouble.NO_PATH])
        excused[excused] = effort.bordering(cells.boxes[excused], others)
        lost = ~waits & hopeless(cells.replace(setbacks=cells.setbacks * ~excused), typical, self.lattice)
        split = ~waits & ~lost
        pieces = pieces_of(cells[split], self.model.tuning.scale, self.volume, self.lattice, excused[split])
        waiting = cells[waits].replace(tried_at=np.full(waits.sum(), len(proved)))
        return waiting.join(pieces[self.spec.matters(pieces.boxes, BALL_MARGIN)]), cells[lost]

    def absorb(self, rows: Ints, outcomes: list[Outcome]) -> None:
        frontier = self.frontier
        frontier.open = frontier.open[np.delete(np.arange(len(frontier.open)), rows)]
        for outcome in outcomes:
            frontier.reopen(outcome.reopened, outcome.lenders)
        frontier.proved = frontier.proved.join(*(outcome.proved for outcome in outcomes))
        frontier.lost = frontier.lost.join(*(outcome.lost for outcome in outcomes))
        self.slacks = np.concatenate([outcome.slacks for outcome in outcomes])

    def shortfall(self, reason: str) -> str:
        return shortfall(
            self.problem,
            self.settings,
            self.model.tuning,
            dataclasses.replace(self.frontier, open=self.unserved()),
            reason,
        )
