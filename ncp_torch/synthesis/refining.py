"""Refinement: replace cells by their pieces, wherever every piece does at least as well."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable

import numpy as np

from ncp_torch.arrays import Floats, Ints, Mask
from ncp_torch.certify.chains import Successors, find_chains
from ncp_torch.certify.ground import Ground
from ncp_torch.certify.guarantee import assess, certified_policy, single_growth
from ncp_torch.certify.prover import Prover
from ncp_torch.certify.terms import Terms
from ncp_torch.errors import NotCertifiedError
from ncp_torch.geometry.boxes import Boxes
from ncp_torch.geometry.grid import lattice_step
from ncp_torch.geometry.index import CellIndex
from ncp_torch.policy.policy import Policy
from ncp_torch.search.base import Context
from ncp_torch.synthesis.campaign import BALL_MARGIN, Campaign, Tools
from ncp_torch.synthesis.frontier import Frontier, OpenCells, Outcome, ProvedCells, boxes_of
from ncp_torch.synthesis.judge import Judge, Trial

# When refining against the clock, each pass splits this many of the slowest cells at most.
_TIMED_PASS = 128
_BISECTIONS = 8


class Refinement(Campaign):
    """Splits the slowest `share` of the cells once or, if `timed`, pass after pass until the time is spent."""

    task = "refine"

    def __init__(
        self, tools: Tools, cells: ProvedCells, share: float, timed: bool, prover_on: Callable[[Terms], Prover]
    ) -> None:
        frontier = dataclasses.replace(Frontier.of(cells.table[:0]), proved=cells)
        super().__init__(tools, frontier, lattice_step(boxes_of(cells.table)))
        self.share, self.against_clock, self.prover_on = share, timed, prover_on
        ground = Ground.under(self.terms, boxes_of(cells.table))
        self.judge, self.coverage = Judge(tools.prover, ground), ground.coverage()

    def next_rows(self, most: int) -> Ints:
        frontier = self.frontier
        if not len(frontier.open) and (self.against_clock or not frontier.passes):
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
        self.frontier.open = children[self.terms.matters(boxes_of(table), BALL_MARGIN)]

    def _divisible(self, rows: Ints) -> Mask:
        """Not a cell that overlaps another: its pieces could win or lose states under the nearest-neighbour rule."""
        table = self.frontier.proved.table
        index = CellIndex(table.centers, table.radii, self.frame.chart)
        divisible = np.all(table.radii[rows] > 2**12 * self.lattice, axis=-1)
        for query, cell in index.pairs(Boxes.inside(table.centers[rows], 0.999 * table.radii[rows])):
            divisible[query[cell != rows[query]]] = False
        return divisible

    def targets(self, cells: OpenCells) -> Floats:
        return self.frontier.proved.rates[cells.parent]

    def seed(self, cells: OpenCells, context: Context) -> Trial:
        trial, rows = self.inherited(cells, context), np.arange(len(cells))
        with self.timed("search"):
            proposals = self.tools.search.propose(trial.table, self.ambitions(trial, self.targets(cells)), context)
        self.offer(cells, trial, rows, proposals)
        return trial

    def worth_polishing(self, trial: Trial) -> Mask:
        return trial.fit > 0

    def settle(self, cells: OpenCells, trial: Trial, context: Context) -> Outcome:
        whole = ~np.isin(cells.parent, cells.parent[~trial.passed])
        proved = ProvedCells(trial.table, trial.proofs, trial.rates)[whole]
        return Outcome(proved, cells[:0], cells[~whole], cells.parent[whole], self.slacks(trial))

    def absorb(self, rows: Ints, outcomes: list[Outcome]) -> None:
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
        index = CellIndex(cells.table.centers, cells.table.radii, self.frame.chart)
        return Successors(index, cells.proofs.landings.grow(self.terms.misreading))

    def _broken_chains(self, cells: ProvedCells) -> Mask:
        """Cells that no longer recur, and the cells of the next two hops: a faster, shorter signal can shrink less."""
        single = single_growth(self.terms, cells.proofs)
        if np.all(single <= 1):
            return single > 1
        successors = self._successors(cells)
        broken = find_chains(single, cells.proofs.peak, successors, self.settings.hops).hops == 0
        for _ in range(2):
            broken = broken | successors.explore(broken)
        return broken

    def certified_share(self) -> float:
        return self.coverage

    def finish(self, reason: str) -> Policy:
        with self.timed("trim"):
            cells = self.frontier.proved
            prover = self.prover_on(dataclasses.replace(self.terms, rate=self._best_rate(cells)))
            # Peaks depend on the rate, so they are proved again.
            proofs = prover.prove(cells.table, cells.proofs.steps)
            verdict = assess(prover.terms, cells.table, proofs, prover.core(), self.settings.hops)
        if not verdict.sound:
            why = f"The run stopped early: {reason}." if reason else "Check that the system gives repeatable results."
            raise NotCertifiedError(f"The refined table could not be proved, so the old policy stands. {why}")
        return certified_policy(prover, cells.table, proofs, verdict, cells.rates)

    def _best_rate(self, cells: ProvedCells) -> float:
        """The slowest cell's rate or, for a table with chains, the highest at which they all still close."""
        low, high = self.terms.rate, 4 * self.terms.rate
        if cells.rates.min() >= low:
            return float(cells.rates.min())
        successors = self._successors(cells)
        for _ in range(_BISECTIONS):
            rate = (low + high) / 2
            single = single_growth(dataclasses.replace(self.terms, rate=rate * (1 + 1e-6)), cells.proofs)
            closes = find_chains(single, cells.proofs.peak, successors, self.settings.hops).hops.all()
            low, high = (rate, high) if closes else (low, rate)
        return low
