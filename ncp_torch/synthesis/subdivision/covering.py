"""Covering a region: search, certify and split until no cell is open.

This is adaptive subdivision, as in steps ii to viii of the algorithm of Siegelmann and Mallada, arXiv 2510.03982.
"""

from __future__ import annotations

import functools
import math

import numpy as np

from ncp_torch.arrays import Floats, Ints, Mask
from ncp_torch.certify.base import CoreProof
from ncp_torch.certify.invariance.covered_set import CoveredSet
from ncp_torch.certify.specification import BALL_MARGIN
from ncp_torch.geometry.boxes import Boxes
from ncp_torch.geometry.tree import BoxTree
from ncp_torch.policy.cells import CellTable
from ncp_torch.policy.policy import Policy
from ncp_torch.search.base import Context
from ncp_torch.search.viability import crossing_shares, safest
from ncp_torch.synthesis.methods import Method
from ncp_torch.synthesis.subdivision import repair
from ncp_torch.synthesis.subdivision.base import Subdivision
from ncp_torch.synthesis.subdivision.chaining import Potential, try_chains
from ncp_torch.synthesis.subdivision.evaluation import Evaluation, Evaluator
from ncp_torch.synthesis.subdivision.finishing import finish
from ncp_torch.synthesis.subdivision.frontier import Frontier, OpenCells, Outcome, ProvedCells
from ncp_torch.synthesis.subdivision.split_rule import NEAR_EDGE, THIN_MARGIN, SplitRule
from ncp_torch.synthesis.subdivision.splitting import blame, norm_spans, parts_by_blame

# Above this fit, polishing may save a split.
_PROMISING_FIT = 0.45
# Rounds with fewer open cells cost about the same whatever they do, so they work harder and cut more boldly.
_SMALL_ROUND = 1000
_CHAIN_BATCH = 1024
# The most numbers in one round's random signals, so that many samples cost time and not memory.
_MOST_DRAWN = 2**25


class Covering(Subdivision):
    task = "cover"

    def __init__(self, method: Method, frontier: Frontier, lattice: Floats, core: CoreProof, barred: Boxes) -> None:
        """`barred` is what the first grid left out for the constraints."""
        super().__init__(method, frontier, lattice)
        self.barred = barred
        self.core, self.split_rule = core, SplitRule(self.spec, self.settings, frontier, core.delta)

    def plan_cells(self, most: int) -> Ints:
        frontier = self.frontier
        if not len(frontier.open):
            repair.reopen_stranded(self, self.core)
        if frontier.open.parked.all() and len(frontier.open):
            repair.end_stall(self)
        self.evaluator = Evaluator(self.method.certifier, self._covered(), self.settings.duration == "longest")
        if self._growing and self.scorer is self.method.scorer:
            self.scorer = self.scorer.within(self.evaluator.covered.domain)
        self.potential = functools.cache(lambda: Potential(self.spec, frontier, self.settings.hops))
        # A hole next to the core cannot be trimmed away, so nothing else is worth searching.
        if len(frontier.lost) and not self.evaluator.covered.holds(self.core.landing, np.array([self.core.delta]))[0]:
            most = 0
        # Inner cells go first: outer ones land on them, so a run cut short keeps more.
        active = np.flatnonzero(~frontier.open.parked)
        self.small_round = len(active) < _SMALL_ROUND
        most = min(most, _CHAIN_BATCH) if frontier.stalls and not self.settings.grow else most
        drawn = self.settings.samples * math.prod(frontier.open.table.signals.shape[1:])
        most = min(most, max(_MOST_DRAWN // drawn, 1))
        return np.sort(active[np.argsort(self.data.metric(frontier.open.table.centers[active]), kind="stable")[:most]])

    @property
    def _growing(self) -> bool:
        return self.settings.grow and self.frontier.stalls > 0

    def _covered(self) -> CoveredSet:
        """Everything that is proved or may yet be."""
        frontier, holes = self.frontier, Boxes.join(self.frontier.lost.table.boxes, self.barred)
        if not self._growing:
            return self._promised.less(holes)
        grown = frontier.reserve.table.join(frontier.proved.table).boxes.clip(self.data.chart.window)
        return CoveredSet(self.spec, Boxes.join(self.spec.readings, grown).hull(), holes)

    @functools.cached_property
    def _promised(self) -> CoveredSet:
        locked = self.frontier.proved.table[: self.frontier.locked].boxes
        beyond = locked[~locked.clip(self.data.chart.window).within(self.spec.readings.hull().grow(4 * self.lattice))]
        return CoveredSet.under(self.spec, Boxes.join(self.spec.readings, beyond))

    def targets(self, cells: OpenCells) -> Floats:
        return np.full(len(cells), self.spec.rate)

    def warm_start(self, cells: OpenCells, context: Context) -> Evaluation:
        search, targets = self.method.search, self.targets(cells)
        evaluation = self.inherited(cells, context)
        if len(rows := np.flatnonzero(~evaluation.passed | self._eager)):
            with self.timed("search"):
                proposals = search.propose(evaluation.table[rows], targets[rows], context)
            self.offer(cells, evaluation, rows, proposals)
        rows = np.flatnonzero(self.split_rule.needs_restart(cells, evaluation))
        if self.spec.free_space and len(rows):
            rows = rows[~self.split_rule.on_edge(evaluation[rows], self._escapes(evaluation[rows], context)[1])]
        if len(rows) and not context.expired():
            with self.timed("search"):
                proposals = search.restart(evaluation.table[rows], targets[rows], cells.tries[rows], context)
            self.offer(cells, evaluation, rows, proposals)
        return evaluation

    def worth_polishing(self, evaluation: Evaluation) -> Mask:
        return np.where(evaluation.passed, self._eager, (evaluation.fit > _PROMISING_FIT) | self._blocked(evaluation))

    def _blocked(self, evaluation: Evaluation) -> Mask:
        """Cells whose signal serves much of them, but not all within the constraints."""
        return evaluation.blind & (evaluation.fit > _PROMISING_FIT / 2) & bool(self.spec.free_space)

    @property
    def _eager(self) -> bool:
        """Whether cells that have passed are searched too, for a better rate."""
        return self.small_round and self.settings.search == "gradient" and self.settings.duration == "best"

    def settle(self, cells: OpenCells, evaluation: Evaluation, context: Context) -> Outcome:
        alone = evaluation[np.arange(len(evaluation))]
        escapes, viability = self._escapes(evaluation, context)
        edge = self.split_rule.on_edge(evaluation, viability)
        if (
            len(rows := np.flatnonzero(self.split_rule.needs_chain(cells, evaluation) & ~edge))
            and not context.expired()
        ):
            with self.timed("chains"):
                evaluation.improve(rows, try_chains(evaluation.table[rows], self.potential(), self.evaluator, context))
        decision = self.split_rule.decide(cells, alone, evaluation, context.expired(), viability)
        with self.timed("split"):
            reopened = decision.cells[decision.kept].join(
                self._split(
                    decision.cells[decision.cut], evaluation[decision.cut], escapes[decision.cut], edge[decision.cut]
                )
            )
        proved = ProvedCells(evaluation.table, evaluation.proofs, evaluation.rates)[decision.accepted]
        return Outcome(
            proved, reopened, decision.cells[decision.lost], cells.parent[decision.accepted], self.slacks(evaluation)
        )

    def _escapes(self, evaluation: Evaluation, context: Context) -> tuple[CellTable, Floats]:
        """`safest`, for the cells that failed."""
        escapes, viability = evaluation.table, np.full(len(evaluation), np.inf)
        if self.spec.free_space and len(rows := np.flatnonzero(~evaluation.passed)):
            with self.timed("search"):
                found, viability[rows] = safest(evaluation.table[rows], context)
            escapes = escapes[np.arange(len(escapes))].padded(found.signals.shape[1], self.data.u_star)
            escapes[rows] = found
            # Search may miss a breach that the certifier sees, and would have such cells split without end.
            rows = np.flatnonzero(evaluation.blind & self.split_rule.tiny(evaluation) & (viability >= NEAR_EDGE))
            rows = rows[np.isinf(evaluation.proofs.contraction[rows])]
            if len(rows):
                blocked = self.method.certifier.blocked(evaluation.table[rows], evaluation.proofs.steps[rows])
                viability[rows[blocked]] = 1
        return escapes, viability

    def _split(self, cells: OpenCells, evaluation: Evaluation, escapes: CellTable, edge: Mask) -> OpenCells:
        if not len(cells):
            return cells
        overhanging = self.split_rule.overhanging(evaluation)
        served = (evaluation.fit > 0) & ~evaluation.passed & ~overhanging & ~edge
        if self.settings.split == "thirds":
            parts = np.full(cells.table.radii.shape, 3)
        else:
            metric, radii = self.data.metric, cells.table.radii
            shares = radii / np.minimum(
                metric.reach * metric(cells.table.centers)[:, None], self.spec.readings.hull().radii
            )
            shares[served] = blame(self.method.certifier, cells.table[served], evaluation.proofs.steps[served])
            shares[overhanging] = norm_spans(metric, cells.table[overhanging])
            if edge.any():
                shares[edge] = crossing_shares(escapes[edge], self.scorer)
            # A thin margin says little about the children's, so those cells are only halved or quartered.
            fit = np.where(served & (evaluation.margin >= THIN_MARGIN), evaluation.fit, 0.5)
            parts = parts_by_blame(shares / shares.sum(-1, keepdims=True), fit, 8 if self.small_round else 4)
        table, parent = self.children(cells.table, parts)
        pieces = OpenCells.of(table).replace(strikes=cells.strikes[parent])
        pieces.tries[:] = np.clip(cells.tries, 0, max(self.settings.restarts - 1, 0))[parent]
        wanted = self.spec.matters(table.boxes, BALL_MARGIN)
        if self.settings.split == "thirds" and not self._growing:
            # Equal-sided cells are not clipped to the region, so their pieces can lie outside it.
            wanted &= BoxTree(self.spec.readings).touched(table.boxes)
        return pieces[wanted]

    def update_frontier(self, rows: Ints, outcomes: list[Outcome]) -> None:
        frontier = self.frontier
        frontier.history.append(frontier.new_volume)
        untouched = np.delete(np.arange(len(frontier.open)), rows)
        frontier.open = frontier.open[untouched].join(*(outcome.reopened for outcome in outcomes))
        frontier.proved = frontier.proved.join(*(outcome.proved for outcome in outcomes))
        frontier.lost = frontier.lost.join(*(outcome.lost for outcome in outcomes))
        if self._growing:
            repair.open_reserve(self)

    def finish(self, reason: str) -> Policy:
        with self.timed("trim"):
            return finish(self.method, self.frontier, lambda: self.shortfall(reason))
