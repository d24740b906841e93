"""Refinement: replace cells by their pieces, wherever every piece does at least as well."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable

import numpy as np

from ncp_torch.arrays import Floats, Ints, Mask
from ncp_torch.certify.base import Certifier, proved_rates
from ncp_torch.certify.invariance.chains import Successors, find_chains
from ncp_torch.certify.invariance.covered_set import CoveredSet
from ncp_torch.certify.invariance.guarantee import assess, certified_policy, single_growth
from ncp_torch.certify.specification import BALL_MARGIN, Specification
from ncp_torch.errors import NotCertifiedError
from ncp_torch.geometry.boxes import Boxes
from ncp_torch.geometry.grid import lattice_step
from ncp_torch.geometry.index import CellIndex
from ncp_torch.policy.policy import Policy
from ncp_torch.search.base import Context
from ncp_torch.synthesis.methods import Method
from ncp_torch.synthesis.subdivision.base import Subdivision
from ncp_torch.synthesis.subdivision.evaluation import Evaluation, Evaluator
from ncp_torch.synthesis.subdivision.frontier import Frontier, OpenCells, Outcome, ProvedCells

# When refining against the clock, each pass splits this many of the slowest cells at most.
_TIMED_PASS = 128
_BISECTIONS = 8


class Refinement(Subdivision):
    """Splits the slowest `share` of the cells once or, if `timed`, pass after pass until the time is spent.

    With a cost it splits once, and the pieces need only reach the policy's rate: what they gain is spent on the cost.
    """

    task = "refine"

    def __init__(
        self,
        method: Method,
        cells: ProvedCells,
        share: float,
        timed: bool,
        certifier_on: Callable[[Specification], Certifier],
    ) -> None:
        frontier = dataclasses.replace(Frontier.of(cells.table[:0]), proved=cells)
        super().__init__(method, frontier, lattice_step(cells.table.boxes))
        self.share, self.against_clock, self.certifier_on = share, timed, certifier_on
        covered = CoveredSet.under(self.spec, cells.table.boxes)
        self.evaluator, self.coverage = Evaluator(method.certifier, covered), covered.coverage()

    def plan_cells(self, most: int) -> Ints:
        frontier = self.frontier
        if not len(frontier.open) and ((self.against_clock and not self.problem.cost) or not frontier.passes):
            frontier.passes += 1
            self._open_slowest()
        # Whole families only: a cell is replaced by all of its pieces or by none.
        parents = frontier.open.parent
        return np.flatnonzero(parents <= parents[:most].max(initial=-1))

    def _open_slowest(self) -> None:
        proved = self.frontier.proved
        count = int(np.ceil(self.share * len(proved)))
        count = min(count, _TIMED_PASS) if self.against_clock else count
        rows = np.sort(np.argsort(proved.rates, kind="stable")[:count])
        rows = rows[self._divisible(rows)]
        pieces = 3 if self.settings.split == "thirds" else 2
        table, parent = self.children(proved.table[rows], np.full(proved.table.radii[rows].shape, pieces))
        children = OpenCells.of(table).replace(parent=rows[parent])
        self.frontier.open = children[self.spec.matters(table.boxes, BALL_MARGIN)]

    def _divisible(self, rows: Ints) -> Mask:
        """Not a cell that overlaps another: its pieces could win or lose states under the nearest-neighbour rule."""
        table = self.frontier.proved.table
        index = CellIndex(table.centers, table.radii, self.data.chart)
        divisible = np.all(table.radii[rows] > 2**12 * self.lattice, axis=-1)
        for query, cell in index.pairs(Boxes.inside(table.centers[rows], 0.999 * table.radii[rows])):
            divisible[query[cell != rows[query]]] = False
        return divisible

    def targets(self, cells: OpenCells) -> Floats:
        rates = self.frontier.proved.rates[cells.parent]
        return np.where(self._kept_as_is, np.minimum(rates, self.spec.rate), rates)

    @property
    def _kept_as_is(self) -> bool:
        """Whether pieces play their parent's signal, since a faster one would as a rule cost more."""
        return self.problem.cost is not None

    def warm_start(self, cells: OpenCells, context: Context) -> Evaluation:
        evaluation, rows = self.inherited(cells, context), np.arange(len(cells))
        if self._kept_as_is:
            return self._as_parents(cells, evaluation)
        with self.timed("search"):
            proposals = self.method.search.propose(
                evaluation.table, self.ambitions(evaluation, self.targets(cells)), context
            )
        self.offer(cells, evaluation, rows, proposals)
        return evaluation

    def _as_parents(self, cells: OpenCells, evaluation: Evaluation) -> Evaluation:
        """The pieces at their parents' durations, so that the loop stays what it was."""
        certifier, steps = self.method.certifier, self.frontier.proved.proofs.steps[cells.parent]
        with self.timed("certify"):
            bounds = certifier.bound(cells.table, steps)
        proofs, asked = bounds.at(steps), np.arange(1, self.problem.knots + 1) == steps[:, None]
        rates = proved_rates(proofs.contraction, steps * self.data.dt)
        passed = self.evaluator.lands(cells.table, bounds, asked).any(-1) & (rates >= self.targets(cells))
        return evaluation.replace(proofs=proofs, rates=rates, passed=passed)

    def worth_polishing(self, evaluation: Evaluation) -> Mask:
        return (evaluation.fit > 0) & (not self._kept_as_is)

    def settle(self, cells: OpenCells, evaluation: Evaluation, context: Context) -> Outcome:
        whole = ~np.isin(cells.parent, cells.parent[~evaluation.passed])
        proved = ProvedCells(evaluation.table, evaluation.proofs, evaluation.rates)[whole]
        return Outcome(proved, cells[:0], cells[~whole], cells.parent[whole], self.slacks(evaluation))

    def update_frontier(self, rows: Ints, outcomes: list[Outcome]) -> None:
        frontier, old = self.frontier, self.frontier.proved
        pieces = old[:0].join(*(outcome.proved for outcome in outcomes))
        parents = np.concatenate([outcome.parents for outcome in outcomes])
        # A family may be spread over ranks, so one rank's failure has to undo the others' pieces.
        refused = np.concatenate([outcome.lost.parent for outcome in outcomes])
        while True:
            taken = ~np.isin(parents, refused)
            kept = np.flatnonzero(~np.isin(np.arange(len(old)), parents[taken]))
            # Pieces take their parent's place in the order, so that ties on faces fall as they did.
            origin = np.r_[kept, parents[taken]]
            order = np.argsort(origin, kind="stable")
            new, origin = old[kept].join(pieces[taken])[order], origin[order]
            culprits = np.setdiff1d(np.intersect1d(origin[self._broken_chains(new)], parents), refused)
            if not len(culprits):
                break
            refused = np.r_[refused, culprits]
        if self._broken_chains(new).any():
            new, origin = old, np.arange(len(old))
        waiting = frontier.open[np.delete(np.arange(len(frontier.open)), rows)]
        frontier.proved, frontier.open = new, waiting.replace(parent=np.searchsorted(origin, waiting.parent))

    def _successors(self, cells: ProvedCells) -> Successors:
        index = CellIndex(cells.table.centers, cells.table.radii, self.data.chart)
        return Successors(index, cells.proofs.landings.grow(self.spec.misreading))

    def _broken_chains(self, cells: ProvedCells) -> Mask:
        """Cells that no longer recur, and the cells of the next two hops: a faster, shorter signal can shrink less."""
        single = single_growth(self.spec, cells.proofs)
        if np.all(single <= 1):
            return single > 1
        successors = self._successors(cells)
        broken = find_chains(single, cells.proofs.overshoot, successors, self.settings.hops).hops == 0
        for _ in range(2):
            broken = broken | successors.explore(broken)
        return broken

    def certified_share(self) -> float:
        return self.coverage

    def finish(self, reason: str) -> Policy:
        with self.timed("trim"):
            cells = self.frontier.proved
            certifier = self.certifier_on(dataclasses.replace(self.spec, rate=self._best_rate(cells)))
            # Overshoots depend on the rate, so they are proved again.
            proofs = certifier.prove(cells.table, cells.proofs.steps)
            verdict = assess(certifier.spec, cells.table, proofs, certifier.core(), self.settings.hops)
        if not verdict.sound:
            why = f"The run stopped early: {reason}." if reason else "Check that the system gives repeatable results."
            raise NotCertifiedError(f"The refined table could not be proved, so the old policy stands. {why}")
        return certified_policy(certifier, cells.table, proofs, verdict, cells.rates)

    def _best_rate(self, cells: ProvedCells) -> float:
        """The slowest cell's rate or, for a table with chains, the highest at which they all still close."""
        low, high = self.spec.rate, 4 * self.spec.rate
        if cells.rates.min() >= low:
            return float(cells.rates.min())
        successors = self._successors(cells)
        for _ in range(_BISECTIONS):
            rate = (low + high) / 2
            single = single_growth(dataclasses.replace(self.spec, rate=rate * (1 + 1e-6)), cells.proofs)
            closes = find_chains(single, cells.proofs.overshoot, successors, self.settings.hops).hops.all()
            low, high = (rate, high) if closes else (low, rate)
        return low
