"""One round of subdivision: warm starts, backprop on the slack, certification, and a decision for each cell."""

from __future__ import annotations

import functools
from abc import abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import nn

from ncp_torch.arrays import Floats, Ints, Mask
from ncp_torch.geometry.grid import split
from ncp_torch.policy.cells import CellTable
from ncp_torch.search.base import Context
from ncp_torch.search.cost import CostModel
from ncp_torch.search.objective import slack_optimizer, widen_slack
from ncp_torch.search.scoring import Proposal
from ncp_torch.search.warm_starts import Neighbours, borrowed
from ncp_torch.synthesis.algorithm import Algorithm, Progress, Worker
from ncp_torch.synthesis.methods import Method
from ncp_torch.synthesis.subdivision.economy import PASSES, Economy
from ncp_torch.synthesis.subdivision.evaluation import Evaluation, Evaluator
from ncp_torch.synthesis.subdivision.finishing import retimed
from ncp_torch.synthesis.subdivision.frontier import Frontier, OpenCells, Outcome, ProvedCells
from ncp_torch.synthesis.subdivision.shortfall import shortfall

# Lowering the cost takes some thirty simulated loops for each cell of a batch.
_ECONOMY_BATCH = 2048


class Subdivision(Algorithm[Outcome]):
    """Searches each open cell for a signal. `Covering` and `Refinement` say which cells, and what becomes of them.

    With a cost, once no cell is open, further rounds lower the cost of the proved ones.
    """

    checkpoint_version = 1
    parameter_names = ("signals",)
    evaluator: Evaluator

    def __init__(self, method: Method, frontier: Frontier, lattice: Floats) -> None:
        super().__init__(method.problem, method.settings)
        self.method, self.frontier, self.lattice = method, frontier, lattice
        self.spec, self.data, self.scorer = self.problem.spec, self.problem.data, method.scorer
        self.last_slacks = np.zeros(0)
        self.economy: Economy | None = None

    def plan_round(self, most: int) -> Ints:
        frontier, self.economy = self.frontier, None
        rows = np.zeros(0, np.int64) if frontier.economised else self.plan_cells(most)
        if len(rows) or len(frontier.open) or self.problem.cost is None:
            return rows
        if not frontier.economised and len(frontier.lost):
            frontier.proved = retimed(self.method, frontier.proved, frontier.locked)
        self.economy = Economy(self.method, self._cost_model, frontier.proved)
        free = self.economy.standing[self.economy.standing >= frontier.locked]
        if frontier.economised >= PASSES * len(free) or not self.economy.verdict.core_lands:
            return rows
        # Inner cells go first, since the cost of an outer one counts theirs.
        order = free[np.argsort(self.data.metric(frontier.proved.table.centers[free]), kind="stable")]
        return np.sort(order[frontier.economised % len(free) :][: min(most, _ECONOMY_BATCH)])

    @functools.cached_property
    def _cost_model(self) -> CostModel:
        assert self.problem.cost is not None
        return CostModel(self.problem.cost, self.problem.system, self.data, self.problem.knots, self.spec.rate)

    def optimizer(self, parameters: Mapping[str, nn.Parameter]) -> torch.optim.Optimizer:
        return slack_optimizer(parameters["signals"])

    def search(self, rows: Ints, worker: Worker) -> Outcome:
        if self.economy:
            with self.timed("optimise"):
                changed, cheaper = self.economy.cheaper(rows, worker)
            return Outcome(cheaper, self.frontier.open, self.frontier.open, changed, self.slacks(cheaper))
        cells, neighbours = self.frontier.open[rows], Neighbours(self.frontier.proved.table, self.data)
        context = Context(self.scorer, neighbours, worker.rng, worker.device, self.settings.samples, worker.expired)
        evaluation = self.warm_start(cells, context)
        self._polish(cells, evaluation, context, worker)
        return self.settle(cells, evaluation, context)

    def _polish(self, cells: OpenCells, evaluation: Evaluation, context: Context, worker: Worker) -> None:
        """Widen the slack by backprop, for the cells where that may pay."""
        rows, iterations = np.flatnonzero(self.worth_polishing(evaluation)), self.settings.iterations
        if not len(rows) or not iterations or worker.expired():
            return
        best = evaluation[rows]
        proposal = Proposal(best.table, best.proofs.steps, best.fit)
        targets = self.ambitions(best, self.targets(cells[rows]))
        if objective := self.method.search.objective(proposal, targets, context):
            with self.timed("optimise"):
                controls = widen_slack(
                    objective, worker.parameters["signals"], worker.optimizer, iterations, worker.expired
                )
                polished = objective.table_of(controls)
            # Where a signal breaks a constraint there are no bounds, and only its score says how far it got.
            scored = context.scorer.score(polished, self.targets(cells[rows])) if self.spec.free_space else proposal
            self.offer(cells, evaluation, rows, [scored.replace(table=polished)])

    def absorb(self, rows: Ints, outcomes: list[Outcome]) -> None:
        self.last_slacks = np.concatenate([outcome.slacks for outcome in outcomes])
        if self.economy is None:
            self.update_frontier(rows, outcomes)
            return
        cheaper = self.frontier.proved[:0].join(*(outcome.proved for outcome in outcomes))
        self.frontier.proved = self.economy.with_cheaper(np.concatenate([each.parents for each in outcomes]), cheaper)
        self.frontier.economised += len(rows)

    def shortfall(self, reason: str) -> str:
        return shortfall(self.problem, self.settings, self.frontier, self.round, reason)

    def cell_count(self) -> int:
        return len(self.frontier.open) + len(self.frontier.proved)

    def progress(self) -> Progress:
        frontier = self.frontier
        proved, open_, lost = (cells.table.boxes for cells in (frontier.proved, frontier.open, frontier.lost))
        return Progress(self.certified_share(), proved, open_, lost, frontier.proved.rates, self.last_slacks)

    def frontier_state(self) -> dict[str, Any]:
        return self.frontier.state()

    def restore_frontier(self, saved: dict[str, Any]) -> None:
        self.frontier.restore(saved)
        # The dynamics may have changed where the fingerprint does not look.
        proved = self.frontier.proved
        self.frontier.proved = ProvedCells.again(self.method.certifier, proved.table, proved.proofs.steps, proved.rates)

    @abstractmethod
    def plan_cells(self, most: int) -> Ints:
        """`plan_round`, for rows of the open cells."""

    @abstractmethod
    def warm_start(self, cells: OpenCells, context: Context) -> Evaluation:
        """The best signals that can be had without optimising the slack."""

    @abstractmethod
    def targets(self, cells: OpenCells) -> Floats:
        """The rate that each cell must reach."""

    @abstractmethod
    def worth_polishing(self, evaluation: Evaluation) -> Mask:
        """The cells whose slack to optimise."""

    @abstractmethod
    def settle(self, cells: OpenCells, evaluation: Evaluation, context: Context) -> Outcome:
        """Accept, split, retry or give up on each cell."""

    @abstractmethod
    def update_frontier(self, rows: Ints, outcomes: list[Outcome]) -> None:
        """Put the outcomes in the place of the open `rows`."""

    def inherited(self, cells: OpenCells, context: Context) -> Evaluation:
        """The signals that the cells came with, which often pass as they are."""
        with self.timed("search"):
            proposal = context.scorer.score(cells.table, self.targets(cells))
        with self.timed("certify"):
            return self.evaluator(proposal, self.targets(cells))

    def offer(self, cells: OpenCells, evaluation: Evaluation, rows: Ints, proposals: list[Proposal]) -> None:
        """Certify each proposal for the given rows, and keep it where it is better."""
        if proposals:
            with self.timed("certify"):
                targets = np.tile(self.targets(cells[rows]), len(proposals))
                evaluation.improve(rows, self.evaluator(proposals[0].join(*proposals[1:]), targets))

    def slacks(self, evaluation: Evaluation | ProvedCells) -> Floats:
        return np.exp(-self.spec.rate * evaluation.proofs.steps * self.data.dt) - evaluation.proofs.contraction

    def children(self, table: CellTable, parts: Ints) -> tuple[CellTable, Ints]:
        """The pieces of each cell, playing its control law, and the row that each came from."""
        boxes, parent = split(table.boxes, parts, self.lattice)
        lenders = table[parent]
        return borrowed(lenders.replace(centers=boxes.centers, radii=boxes.radii), lenders, self.data), parent

    def volume_share(self, table: CellTable) -> float:
        """The share of the region's bounding boxes that these cells fill."""
        boxes, region = table.boxes, self.data.region_boxes
        inside = (boxes.clip(region[[row]]) for row in range(len(region)))
        return float(sum(part[part.solid].volumes.sum() for part in inside) / region.volumes.sum())

    def ambitions(self, evaluation: Evaluation, least: Floats) -> Floats:
        """The rate to optimise for: somewhat above the one in hand, where a cell has passed."""
        durations = evaluation.proofs.steps * self.data.dt
        return np.where(evaluation.passed, np.maximum(evaluation.rates + 0.2 / durations, least), least)

    def certified_share(self) -> float:
        """The share whose cells have a proved signal. It is not certified until trimming has checked the landings."""
        frontier = self.frontier
        done = self.volume_share(frontier.proved.table)
        return done / max(done + self.volume_share(frontier.open.table.join(frontier.lost.table)), 1e-300)
