"""Covering a region: search, certify and split until no cell is open."""

from __future__ import annotations

import functools

import numpy as np

from ncp_torch.arrays import Floats, Ints, Mask
from ncp_torch.certify.ground import Ground
from ncp_torch.certify.guarantee import assess
from ncp_torch.certify.prover import CoreProof
from ncp_torch.geometry.boxes import Boxes
from ncp_torch.geometry.tree import BoxTree
from ncp_torch.policy.policy import Policy
from ncp_torch.search.base import Context
from ncp_torch.search.slack import LOW_PEAK, relative_size
from ncp_torch.synthesis.campaign import BALL_MARGIN, Campaign
from ncp_torch.synthesis.chaining import Potential, try_chains
from ncp_torch.synthesis.finishing import finish
from ncp_torch.synthesis.frontier import OpenCells, Outcome, ProvedCells, boxes_of
from ncp_torch.synthesis.judge import Judge, Trial
from ncp_torch.synthesis.splitting import blame, parts_by_blame

# Sizes are half-widths relative to the centre's norm. A cell that would have to shrink below the first waits for
# chains; one with no signal in hand is split only while it is above the second; none is split below the third.
_COSTLY, _COARSE, _SMALLEST = 1 / 1000, 1 / 8, 2.0**-13
# Below this fit a signal may be a poor local optimum; above the next, polishing may save a split.
_POOR_FIT, _PROMISING_FIT = 0.15, 0.45
# The same for the centre's margin. Below the second, splitting would only trace the edge of what one signal can do.
_POOR_MARGIN, _THIN_MARGIN = 0.1, 0.03
# Rounds with fewer open cells cost about the same whatever they do, so they work harder and cut more boldly.
_SMALL_ROUND = 1000
# A line of cells ends after this many strikes: 1 for a split on a thin margin, 2 for one on none.
_STRIKES, _IDLE_STALLS = 5, 5
_REPAIRS, _CHAIN_BATCH = 8, 1024
# How often, and how many, certified cells are split to help chains.
_SHARPENINGS, _SHARPENED = 8, 100


def _poor(trial: Trial) -> Mask:
    return ~trial.passed & ~trial.blind & ((trial.fit < _POOR_FIT) | (trial.margin < _POOR_MARGIN))


class Covering(Campaign):
    task = "cover"

    def next_rows(self, most: int) -> Ints:
        frontier = self.frontier
        if not len(frontier.open):
            self._reopen_stranded()
        if frontier.open.parked.all() and len(frontier.open):
            frontier.stalls += 1
            frontier.open.parked[:] = False
            missing = float(boxes_of(frontier.open.table.join(frontier.lost.table)).volumes.sum())
            if missing < 0.9 * frontier.missing:
                frontier.missing, frontier.idle = missing, 0
            else:
                frontier.idle += 1
            self._sharpen()
        self.judge = Judge(self.tools.prover, self._ground(), self.settings.duration == "longest")
        if self._growing and self.scout is self.tools.scout:
            self.scout = self.scout.within(self.judge.ground.domain)
        self.potential = functools.cache(lambda: Potential(self.terms, frontier, self.settings.hops))
        # A hole next to the core cannot be trimmed away, so nothing else is worth searching.
        if len(frontier.lost) and not self.judge.ground.holds(self.core.landing, np.array([self.core.delta]))[0]:
            most = 0
        # Inner cells go first: outer ones land on them, so a run cut short keeps more.
        active = np.flatnonzero(~frontier.open.parked)
        self.small_round = len(active) < _SMALL_ROUND
        most = min(most, _CHAIN_BATCH) if frontier.stalls and not self.settings.grow else most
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

    def targets(self, cells: OpenCells) -> Floats:
        return np.full(len(cells), self.terms.rate)

    def seed(self, cells: OpenCells, context: Context) -> Trial:
        search, targets = self.tools.search, self.targets(cells)
        trial = self.inherited(cells, context)
        if len(rows := np.flatnonzero(~trial.passed | self._eager)):
            with self.timed("search"):
                proposals = search.propose(trial.table[rows], targets[rows], context)
            self.offer(cells, trial, rows, proposals)
        stuck = (_poor(trial) | self._wild(trial)) & (cells.tries < self.settings.restarts)
        if len(rows := np.flatnonzero(stuck)) and not context.expired():
            with self.timed("search"):
                proposals = search.restart(trial.table[rows], targets[rows], cells.tries[rows], context)
            self.offer(cells, trial, rows, proposals)
        return trial

    def worth_polishing(self, trial: Trial) -> Mask:
        return np.where(trial.passed, self._eager, trial.fit > _PROMISING_FIT)

    @property
    def _eager(self) -> bool:
        """Whether cells that have passed are searched too, for a better rate."""
        return self.small_round and self.settings.search == "gradient" and self.settings.duration == "best"

    def settle(self, cells: OpenCells, trial: Trial, context: Context) -> Outcome:
        settings, stalled, size = self.settings, self.frontier.stalls > 0, relative_size(self.frame.metric, trial.table)
        coarse = (size >= _COARSE) | np.any(cells.table.radii > _COARSE * self.terms.readings.hull().radii, axis=-1)
        tries = cells.tries + _poor(trial)
        costly = ~trial.passed & ((trial.margin < _THIN_MARGIN) | (trial.fit * size < _COSTLY))
        if (
            stalled
            and settings.hops > 1
            and not context.expired()
            and len(rows := np.flatnonzero(costly & (~coarse | (cells.strikes >= 1))))
        ):
            with self.timed("chains"):
                trial.improve(rows, try_chains(trial.table[rows], self.potential(), self.judge, context))
        overshoots = self._overshoots(trial)
        failed, served = ~trial.passed, trial.fit > 0
        # A round that was cut short is no reason to split.
        retry = failed & (context.expired() | (costly & (tries < settings.restarts) & (tries > cells.tries)))
        strikes = cells.strikes + np.where(
            coarse, ~served / self.frame.metric.dim, costly * (2 - served) * (1 + (self.frontier.idle >= 2))
        )
        spent = (strikes > _STRIKES) | (size < _SMALLEST)
        # Costly cells wait for chains, then once more for their neighbours. Those that may be split no further wait
        # for as long as chains make progress elsewhere.
        hopeful = settings.hops > 1 and self.frontier.idle < _IDLE_STALLS
        patient = (not stalled) | (hopeful & (spent | ~cells.waited))
        wait = failed & ~retry & costly & (spent | ~coarse) & patient
        lost = failed & ~retry & ~wait & spent
        cut = (failed & ~retry & ~wait & ~lost) | overshoots
        best_rate = np.maximum(cells.best_rate, trial.center_rate)
        cells = cells.replace(table=trial.table, tries=tries, parked=wait, waited=wait & stalled, best_rate=best_rate)
        with self.timed("split"):
            reopened = cells[retry | wait].join(self._split(cells.replace(strikes=strikes)[cut], trial[cut]))
        accepted = trial.passed & ~overshoots
        proved = ProvedCells(trial.table, trial.proofs, trial.rates)[accepted]
        return Outcome(proved, reopened, cells[lost], cells.parent[accepted], self.slacks(trial))

    def _sets_offset(self, trial: Trial, among: Mask) -> Mask:
        """Those cells that the core's default signal can reach: their peaks set the offset."""
        near = among & trial.passed
        near[near] = self.frame.metric.floor(trial.table.centers[near], trial.table.radii[near]) <= self.core.delta
        return near

    def _wild(self, trial: Trial) -> Mask:
        """Cells that have passed, but deserve a search for a calmer signal."""
        return self._sets_offset(trial, trial.proofs.peak > 3 * LOW_PEAK)

    def _overshoots(self, trial: Trial) -> Mask:
        """Cells that have passed, but are split so that their outer part's peak does not count for the offset."""
        metric, table = self.frame.metric, trial.table
        high = (trial.proofs.peak > LOW_PEAK) | (trial.rates < self.terms.rate)
        far = (metric.ceiling(table.centers, table.radii) > 1.3 * self.core.delta) & (
            relative_size(metric, table) > _COARSE
        )
        return self._sets_offset(trial, high & far & (self.settings.split == "axis"))

    @functools.cached_property
    def core(self) -> CoreProof:
        return self.tools.prover.core()

    def _split(self, cells: OpenCells, trial: Trial) -> OpenCells:
        if not len(cells):
            return cells
        served = (trial.fit > 0) & ~trial.passed
        if self.settings.split == "thirds":
            parts = np.full(cells.table.radii.shape, 3)
        else:
            metric, radii = self.frame.metric, cells.table.radii
            shares = radii / np.minimum(
                metric.reach * metric(cells.table.centers)[:, None], self.terms.readings.hull().radii
            )
            shares[served] = blame(self.tools.prover, cells.table[served], trial.proofs.steps[served])
            # A thin margin says little about the children's, so those cells are only halved or quartered.
            fit = np.where(served & (trial.margin >= _THIN_MARGIN), trial.fit, 0.5)
            parts = parts_by_blame(shares / shares.sum(-1, keepdims=True), fit, 8 if self.small_round else 4)
        table, parent = self.children(cells.table, parts)
        pieces = OpenCells.of(table).replace(strikes=cells.strikes[parent])
        pieces.tries[:] = np.clip(cells.tries, 0, max(self.settings.restarts - 1, 0))[parent]
        wanted = self.terms.matters(boxes_of(table), BALL_MARGIN)
        if self.settings.split == "thirds" and not self._growing:
            # Equal-sided cells are not clipped to the region, so their pieces can lie outside it.
            wanted &= BoxTree(self.terms.readings).touched(boxes_of(table))
        return pieces[wanted]

    def absorb(self, rows: Ints, outcomes: list[Outcome]) -> None:
        frontier = self.frontier
        untouched = np.delete(np.arange(len(frontier.open)), rows)
        frontier.open = frontier.open[untouched].join(*(outcome.reopened for outcome in outcomes))
        frontier.proved = frontier.proved.join(*(outcome.proved for outcome in outcomes))
        frontier.lost = frontier.lost.join(*(outcome.lost for outcome in outcomes))
        if self._growing:
            self._open_reserve(frontier.proved.proofs.landings)

    def _open_reserve(self, landings: Boxes) -> None:
        """Open what lies outside the region and signals land on, cut to about the landings' size. Close the rest."""
        frontier = self.frontier
        if not len(landings) or not len(frontier.reserve):
            return
        targets = BoxTree(self.frame.chart.fold(landings.grow(self.terms.measurement_error + self.lattice))[0])
        boxes = boxes_of(frontier.open.table)
        needed = targets.touched(boxes) | BoxTree(self.terms.readings).touched(boxes)
        frontier.open, frontier.reserve = frontier.open[needed], frontier.reserve.join(frontier.open[~needed])
        typical = 2 * np.median(landings.radii, axis=0)
        while (hit := targets.touched(boxes_of(frontier.reserve.table))).any():
            table = frontier.reserve.table[hit]
            large = table.radii > np.maximum(typical, self.frame.epsilon)
            small = ~large.any(-1)
            frontier.open = frontier.open.join(OpenCells.of(table[small]))
            pieces = self.children(table[~small], 1 + large[~small])[0]
            frontier.reserve = frontier.reserve[~hit].join(OpenCells.of(pieces))

    def _sharpen(self) -> None:
        """Chains that keep failing need better cells to land on: split those near them that barely contract."""
        frontier, metric, proved = self.frontier, self.frame.metric, self.frontier.proved
        stuck = frontier.open.table[frontier.open.strikes >= 1]
        if (
            self.settings.hops == 1
            or not len(stuck)
            or frontier.idle >= _IDLE_STALLS - 1
            or frontier.stalls not in range(3, 3 + 2 * _SHARPENINGS, 2)
        ):
            return
        norms, stuck_norms = metric(proved.table.centers), metric(stuck.centers)
        factors = Potential(self.terms, frontier, self.settings.hops).factors[: len(proved)]
        nearness = np.minimum(norms / stuck_norms.min(), 1) * np.minimum(2 * stuck_norms.max() / norms, 1)
        weakness = np.where(
            proved.rates < self.terms.rate, 0, factors * relative_size(metric, proved.table) * nearness**2
        )
        weakness[: frontier.locked] = 0
        rows = np.argsort(-weakness, kind="stable")[: min(_SHARPENED, int((weakness > 0.005).sum()))]
        widths = proved.table.radii[rows] / metric.reach
        parts = parts_by_blame(widths / widths.sum(-1, keepdims=True), np.full(len(rows), 0.4), 4)
        frontier.open.parked[:] = len(rows) > 0
        frontier.open = frontier.open.join(OpenCells.of(self.children(proved.table[rows], parts)[0]))
        frontier.proved = proved[np.delete(np.arange(len(proved)), rows)]

    def _reopen_stranded(self) -> None:
        """Repair before trimming: cells that land on a hole, or whose chain has since broken, get another search."""
        frontier, proved = self.frontier, self.frontier.proved
        if not (len(frontier.lost) or frontier.stalls) or frontier.repairs >= _REPAIRS:
            return
        verdict = assess(self.terms, proved.table, proved.proofs, self.core, self.settings.hops)
        stranded = (~verdict.lands | (verdict.hops == 0)) & (np.arange(len(proved)) >= frontier.locked)
        frontier.repairs += 1
        if verdict.core_lands:
            frontier.open, frontier.proved = OpenCells.of(proved.table[stranded]), proved[~stranded]
            # Little patience: a hole's edge would otherwise be traced down to the smallest cells.
            frontier.open.strikes[:] = (_STRIKES - 2) * bool(len(frontier.lost))

    def finish(self, reason: str) -> Policy:
        with self.timed("trim"):
            return finish(self.tools, self.frontier, reason)
