"""Lowering the cost of a finished table, by policy iteration (Howard, 1960). Its cells stay, and so does its cover.

Each cell's signal is trained on the cost. The new one is kept if it is proved at the policy's rate, lands on the
table, and costs less in simulation when the table's own signals follow it.
"""

from __future__ import annotations

import numpy as np
import torch

from ncp_torch.arrays import Floats, Ints, Mask
from ncp_torch.certify.base import proved_rates
from ncp_torch.certify.invariance.chains import Successors
from ncp_torch.certify.invariance.guarantee import assess, trim
from ncp_torch.geometry.index import CellIndex
from ncp_torch.policy.cells import CellTable
from ncp_torch.search.cost import CostModel, CostObjective
from ncp_torch.search.objective import widen_slack
from ncp_torch.search.warm_starts import repeated, within_bounds
from ncp_torch.synthesis.algorithm import Worker
from ncp_torch.synthesis.methods import Method
from ncp_torch.synthesis.subdivision.evaluation import Evaluator
from ncp_torch.synthesis.subdivision.frontier import ProvedCells
from ncp_torch.systems.system import scattered

#: How often each cell is visited.
PASSES = 3
# Steps of Adam, for each that the settings give to the slack alone.
_STEPS = 4
# Loops are simulated from this many starts in a cell, for this many horizons.
_STARTS, _HORIZONS = 3, 3
# The trained signal may leave the certifier too little slack, so it is also tried this far from the old one.
_BLENDS = (1.0, 0.6, 0.25)


class Economy:
    """One round's view of `cells`. Only the rows `standing`, which trimming would keep, are played or changed."""

    def __init__(self, method: Method, model: CostModel, cells: ProvedCells) -> None:
        self.method, self.model, self.cells = method, model, cells
        self.spec, self.data, self.core = method.problem.spec, method.problem.data, method.certifier.core()
        self.standing, self.verdict = trim(self.spec, cells.table, cells.proofs, self.core, method.settings.hops)
        self.evaluator = Evaluator(method.certifier, self.verdict.covered)
        table = cells.table[self.standing]
        self.index = CellIndex(table.centers, table.radii, self.data.chart) if len(table) else None

    def cheaper(self, rows: Ints, worker: Worker) -> tuple[Ints, ProvedCells]:
        """Those of the rows that have a cheaper signal, with it."""
        old = self.cells[rows]
        costs, followed = self._simulated(old.table, old.proofs.steps)
        new = self._proved(self._trained(followed, worker), old)
        owner = np.resize(np.arange(len(rows)), len(new))
        found, valid = np.full(len(new), np.inf), np.flatnonzero(np.isfinite(new.rates))
        found[valid] = self._simulated(new.table[valid], new.proofs.steps[valid])[0]
        best = found.reshape(-1, len(rows)).argmin(0) * len(rows) + np.arange(len(rows))
        best = best[found[best] < costs - 1e-3 * np.abs(costs)]
        return rows[owner[best]], new[best]

    def _trained(self, followed: CellTable, worker: Worker) -> CellTable:
        """Several signals for each cell, in runs."""
        scorer, count, rate = self.method.scorer, len(followed), self.spec.rate
        guesses = followed.join(self.model.regulator(followed, scorer))
        objective = CostObjective(scorer, guesses, rate, self.model, worker.device)
        objective.rescaled(2)
        with torch.no_grad():
            better = objective(objective.controls()).nan_to_num(-np.inf).reshape(2, -1).argmax(0).cpu().numpy()
        objective = CostObjective(scorer, guesses[better * count + np.arange(count)], rate, self.model, worker.device)
        iterations = _STEPS * self.method.settings.iterations
        controls = widen_slack(objective, worker.parameters["signals"], worker.optimizer, iterations, worker.expired)
        start = controls.new_tensor(followed.planned_law.controls(followed))
        return followed[:0].join(*(objective.table_of(torch.lerp(start, controls, share)) for share in _BLENDS))

    def _proved(self, table: CellTable, old: ProvedCells) -> ProvedCells:
        """Each signal at its shortest, a middling and its longest duration that will do. A rate is NaN if none will."""
        bounds, rows = self.method.certifier.bound(table), np.arange(len(table))
        durations = self.data.dt * np.arange(1, table.signals.shape[1] + 1)
        rates = proved_rates(bounds.contraction, durations)
        # Neither the gain nor the offset may rise.
        near = self.data.metric.floor(old.table.centers, self.spec.padded(old.table.centers, old.table.radii))
        most = np.where(near > self.core.delta, self.verdict.gain, self.verdict.offset / self.core.delta)
        calm = bounds.overshoot <= np.resize(most, len(table))[:, None]
        passes = self.evaluator.lands(table, bounds, calm & (rates >= self.spec.rate))
        counts = passes.cumsum(-1)
        choices = ((counts >= np.maximum(share * counts[:, -1:], 1)).argmax(-1) for share in (0, 0.5, 1))
        first, *others = (
            ProvedCells(table, bounds.at(last + 1), np.where(passes[rows, last], rates[rows, last], np.nan))
            for last in choices
        )
        return first.join(*others)

    def _simulated(self, table: CellTable, steps: Ints) -> tuple[Floats, CellTable]:
        """The mean cost of playing each signal and then the table; and the signal, continued as from its centre."""
        data, own, (count, knots, _) = self.data, self.cells.table, table.signals.shape
        places = 0.8 * (2 * scattered(_STARTS, data.metric.dim) - 1) * (np.arange(_STARTS) > 0)[:, None]
        states: Floats = (table.centers + places[:, None] * table.radii).reshape(-1, data.metric.dim)
        plans, lanes = self._plans(repeated(table, _STARTS), states), np.arange(len(states))
        lengths, knot, costs = np.tile(steps, _STARTS), np.zeros(len(states), np.int64), np.zeros(len(states))
        played = np.empty_like(table.signals)
        for time in range(_HORIZONS * knots):
            if len(due := np.flatnonzero(knot >= lengths)) and self.index is not None:
                cells = self.index.lookup(np.nan_to_num(states[due]).clip(-1e100, 1e100))
                plans[due], lengths[due], knot[due] = data.u_star, data.default_steps, 0
                due, cells = due[cells >= 0], self.standing[cells[cells >= 0]]
                plans[due], lengths[due] = self._plans(own[cells], states[due]), self.cells.proofs.steps[cells]
            inputs = plans[lanes, np.minimum(knot, knots - 1)]
            if time < knots:
                played[:, time] = inputs[:count]
            after = self.method.scorer.step(states.T, inputs.T).T
            costs += self.model.of_knot(states, after, inputs)
            states, knot = after, knot + 1
        costs = np.nan_to_num(costs + self.model.remaining(states), nan=np.inf, posinf=np.inf)
        return costs.reshape(_STARTS, -1).mean(0), within_bounds(table.replace(signals=played), data.inputs)

    def _plans(self, table: CellTable, states: Floats) -> Floats:
        """(n, T, m): what each cell plays from its state."""
        controls, places = table.planned_law.controls(table), self.data.chart.wrap(states - table.centers) / table.radii
        return np.einsum("ntmk,nk->ntm", controls, np.c_[np.ones(len(states)), places][:, : controls.shape[-1]])

    def with_cheaper(self, rows: Ints, new: ProvedCells) -> ProvedCells:
        """The cells with those rows replaced, except where that would break a chain or raise a constant."""
        spec, before = self.spec, self.verdict
        taken = np.ones(len(rows), bool)
        for last_try in (False, True):
            cells = self.cells[np.arange(len(self.cells))]
            cells[rows[taken]] = new[taken]
            kept = cells[self.standing]
            after = assess(spec, kept.table, kept.proofs, self.core, self.method.settings.hops)
            if after.sound and after.gain <= before.gain * (1 + 1e-9) and after.offset <= before.offset * (1 + 1e-9):
                return cells
            if not last_try:
                taken = ~np.isin(rows, self.standing[self._in_chains()])
        return self.cells

    def _in_chains(self) -> Mask:
        """Of the standing cells, those that a chain may pass through."""
        assert self.index is not None
        successors = Successors(self.index, self.cells.proofs.landings[self.standing].grow(self.spec.misreading))
        left = self.verdict.hops - 1
        reached = left > 0
        for hops in range(left.max(initial=0), 0, -1):
            following = successors.explore(left >= hops)
            left, reached = np.where(following, np.maximum(left, hops - 1), left), reached | following
        return reached
