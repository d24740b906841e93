"""Covering a region: search, certify and split until no cell is open."""

from __future__ import annotations

import functools

import numpy as np

from ncp_torch.arrays import Floats, Ints, Mask
from ncp_torch.certify.ground import Ground, landing_norms
from ncp_torch.geometry.boxes import Boxes
from ncp_torch.geometry.tree import BoxTree
from ncp_torch.policy.policy import Policy
from ncp_torch.search.base import Context
from ncp_torch.search.scout import Scout
from ncp_torch.synthesis.campaign import Campaign
from ncp_torch.synthesis.chaining import Potential, try_chains
from ncp_torch.synthesis.finishing import finish
from ncp_torch.synthesis.frontier import OpenCells, Outcome, ProvedCells, boxes_of
from ncp_torch.synthesis.judge import Judge, Trial
from ncp_torch.synthesis.splitting import blame, parts_by_blame

# Sizes are half-widths relative to the centre's norm. A cell that would have to shrink below the first waits for
# chains; one with no signal in hand is split only while it is above the second; none is split below the third.
_COSTLY, _COARSE, _SMALLEST = 1 / 100, 1 / 8, 2.0**-13
# Below this fit a signal may be a poor local optimum; above the next, polishing may save a split.
_POOR_FIT, _PROMISING_FIT = 0.15, 0.45
_REPAIRS = 8
#: Boxes outside a ball are dropped only with this margin, so that `verify` can separate them too.
BALL_MARGIN = 0.01


class Covering(Campaign):
    task = "cover"

    def next_rows(self, most: int) -> Ints:
        frontier = self.frontier
        if not len(frontier.open):
            self._reopen_stranded()
        if frontier.open.parked.all() and len(frontier.open):
            frontier.stalls += 1
            frontier.open.parked[:] = False
        self.judge = Judge(self.tools.prover, self._ground(), self.settings.duration == "longest")
        if self._growing and self.scout is self.tools.scout:
            self.scout = Scout(self.scout.stepper, self.frame, self.scout.substeps, self.judge.ground.domain)
        self.potential = functools.cache(lambda: Potential(self.terms, frontier, self.settings.hops))
        # Inner cells go first: outer ones land on them, so a run cut short keeps more.
        active = np.flatnonzero(~frontier.open.parked)
        self.crowd = len(active)
        return np.sort(active[np.argsort(self.frame.metric(frontier.open.table.centers[active]), kind="stable")[:most]])

    @property
    def _growing(self) -> bool:
        return self.settings.grow and self.frontier.stalls > 0

    def _ground(self) -> Ground:
        """Everything that is proved or may yet be."""
        frontier, window = self.frontier, self.frame.chart.window
        usable = Boxes.join(self.terms.readings, boxes_of(frontier.proved.table[: frontier.locked]).clip(window))
        if self._growing:
            usable = Boxes.join(usable, *(boxes_of(c.table).clip(window) for c in (frontier.reserve, frontier.proved)))
            return Ground(self.terms, usable.hull(), boxes_of(frontier.lost.table))
        return self._promised.less(boxes_of(frontier.lost.table))

    @functools.cached_property
    def _promised(self) -> Ground:
        locked = boxes_of(self.frontier.proved.table[: self.frontier.locked])
        beyond = locked[~locked.clip(self.frame.chart.window).within(self.terms.readings.hull().grow(4 * self.lattice))]
        return Ground.under(self.terms, Boxes.join(self.terms.readings, beyond))

    def targets(self, cells: OpenCells, trial: Trial | None = None) -> Floats:
        return np.full(len(cells), self.terms.rate)

    def seed(self, cells: OpenCells, context: Context) -> Trial:
        search, targets = self.tools.search, self.targets(cells)
        with self.timed("search"):
            inherited = context.scout.score(cells.table, targets)
        with self.timed("certify"):
            trial = self.judge(inherited, targets)
        if len(rows := np.flatnonzero(~trial.passed)):
            with self.timed("search"):
                proposals = search.propose(trial.table[rows], targets[rows], context)
            self.offer(cells, trial, rows, proposals)
        stuck = ~trial.passed & (trial.fit < _POOR_FIT) & ~trial.blind & (cells.tries < self.settings.restarts)
        if len(rows := np.flatnonzero(stuck)):
            with self.timed("search"):
                proposals = search.restart(trial.table[rows], targets[rows], cells.tries[rows], context)
            self.offer(cells, trial, rows, proposals)
        return trial

    def worth_polishing(self, trial: Trial) -> Mask:
        return ~trial.passed & (trial.fit > _PROMISING_FIT)

    def settle(self, cells: OpenCells, trial: Trial, context: Context) -> Outcome:
        stalled, chains = self.frontier.stalls > 0, self.settings.hops > 1
        size = self._size(trial)
        costly = trial.fit * size < _COSTLY
        if stalled and chains and len(rows := np.flatnonzero(~trial.passed)):
            with self.timed("chains"):
                trial.improve(rows, try_chains(trial.table[rows], self.potential(), self.judge, context))
        failed, served = ~trial.passed, trial.fit > 0
        tries = cells.tries + (trial.fit < _POOR_FIT)
        retry = failed & ~served & (tries < self.settings.restarts)
        wait = failed & ~retry & costly & (size < _COARSE) & (not stalled)
        # A cell with nothing in hand waits too, for its neighbours, and is split at every other stall.
        wait |= failed & ~retry & ~served & (size < _COARSE) & (tries <= self.settings.restarts + 1)
        spent = (size < _SMALLEST) | (~served & (cells.strikes >= 2 * self.frame.metric.dim + 2))
        lost = failed & ~retry & ~wait & spent
        cut = failed & ~retry & ~wait & ~lost
        best_rate = np.maximum(cells.best_rate, trial.center_rate)
        cells = cells.replace(table=trial.table, tries=tries, parked=wait, best_rate=best_rate)
        with self.timed("split"):
            reopened = cells[retry | wait].join(self._split(cells[cut], trial[cut]))
        passed = trial[trial.passed]
        proved = ProvedCells(passed.table, passed.proofs, passed.rates)
        slacks = np.exp(-self.terms.rate * trial.proofs.steps * self.frame.dt) - trial.proofs.ratio
        return Outcome(proved, reopened, cells[lost], cells.parent[trial.passed], slacks)

    def _size(self, trial: Trial) -> Floats:
        """The geometric mean, so that one axis that does not matter cannot make a sliver look large."""
        metric = self.frame.metric
        sizes = np.minimum(trial.table.radii / metric.reach / metric(trial.table.centers)[:, None], 1)
        return np.exp(np.log(sizes).mean(-1))

    def _split(self, cells: OpenCells, trial: Trial) -> OpenCells:
        if not len(cells):
            return cells
        served = trial.fit > 0
        if self.settings.split == "thirds":
            parts = np.full(cells.table.radii.shape, 3)
        else:
            shares = cells.table.radii / self.frame.metric.reach
            shares[served] = blame(self.tools.prover, cells.table[served], trial.proofs.steps[served])
            # Small rounds cost about the same however few their cells, so cut more boldly in them.
            most = 8 if self.crowd < 2000 else 4
            parts = parts_by_blame(shares / shares.sum(-1, keepdims=True), np.where(served, trial.fit, 0.5), most)
        table, parent = self.children(cells.table, parts)
        pieces = OpenCells.of(table).replace(strikes=(cells.strikes + ~served)[parent])
        pieces.tries[:] = np.where(served, 0, max(self.settings.restarts - 1, 0))[parent]
        return pieces[self.terms.matters(boxes_of(table), BALL_MARGIN)]

    def absorb(self, rows: Ints, outcomes: list[Outcome]) -> None:
        frontier = self.frontier
        untouched = np.delete(np.arange(len(frontier.open)), rows)
        frontier.open = frontier.open[untouched].join(*(outcome.reopened for outcome in outcomes))
        frontier.proved = frontier.proved.join(*(outcome.proved for outcome in outcomes))
        frontier.lost = frontier.lost.join(*(outcome.lost for outcome in outcomes))
        if self._growing:
            self._open_reserve(Boxes.join(*(outcome.proved.proofs.landings for outcome in outcomes)))

    def _open_reserve(self, landings: Boxes) -> None:
        """Open the ground outside the region that signals now land on, cut down to about the landings' size."""
        frontier = self.frontier
        if not len(landings) or not len(frontier.reserve):
            return
        targets = BoxTree(self.frame.chart.fold(landings.grow(self.terms.measurement_error + self.lattice))[0])
        typical = 2 * np.median(landings.radii, axis=0)
        while (hit := targets.touched(boxes_of(frontier.reserve.table))).any():
            table = frontier.reserve.table[hit]
            large = table.radii > np.maximum(typical, self.frame.epsilon)
            small = ~large.any(-1)
            frontier.open = frontier.open.join(OpenCells.of(table[small]))
            pieces = self.children(table[~small], 1 + large[~small])[0]
            frontier.reserve = frontier.reserve[~hit].join(OpenCells.of(pieces))

    def _reopen_stranded(self) -> None:
        """Repair before trimming: cells that land on a hole get another search."""
        frontier, proved = self.frontier, self.frontier.proved
        if not len(frontier.lost) or frontier.repairs >= _REPAIRS:
            return
        ground, core = self._ground(), self.tools.prover.core()
        if not ground.holds(core.landing, np.array([core.delta]))[0]:
            return
        norms = landing_norms(self.terms, proved.table.centers, proved.table.radii, proved.proofs.ratio)
        stranded = ~ground.holds(proved.proofs.landings, norms) & (np.arange(len(proved)) >= frontier.locked)
        frontier.repairs += 1
        reopened = OpenCells.of(proved.table[stranded])
        # Little patience: a hole's edge would otherwise be traced down to the smallest cells.
        reopened.strikes[:] = 2 * self.frame.metric.dim
        frontier.open, frontier.proved = reopened, proved[~stranded]

    def finish(self, reason: str) -> Policy:
        with self.timed("trim"):
            return finish(self.tools, self.frontier, reason)
