"""Finding a signal for each cell of a batch."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from ncp_torch.arrays import Floats, Ints, Mask
from ncp_torch.certify.funnel.certifier import FunnelCertifier
from ncp_torch.policy.cells import CellTable
from ncp_torch.search.funnel.lanes import Laws, Paths
from ncp_torch.search.funnel.model import SearchModel
from ncp_torch.search.funnel.nominal import planner_for
from ncp_torch.search.funnel.objective import FunnelObjective
from ncp_torch.search.funnel.training import FunnelTraining
from ncp_torch.search.objective import lent
from ncp_torch.settings import Settings
from ncp_torch.synthesis.algorithm import Worker
from ncp_torch.systems.system import scattered

#: Adam's steps for each of the settings' `iterations`.
STEPS_PER_ITERATION = 10
# Lanes that a small batch fills with more first guesses, at no cost.
_FREE_LANES = 128
# A funnel may take this many times as long as the loops from this many corners, to come within this share of the core.
_LAG, _CORNERS, _SETTLED = 1.55, 8, 0.03
# Rival paths are compared at the first of these shares of the expected size at which one's funnel closes.
_PROBED_SHARES, _DURATION_WEIGHT = 0.25 ** np.arange(1, 6) * 2, 3.0
# A user's cost counts this much more than the plain one.
_COST_WEIGHT = 100.0
# It has many local optima, and is simulated from this many starts in a cell besides the centre.
_COSTED_GUESSES, _COSTED_STARTS = 4, 6


@dataclass(frozen=True)
class Found:
    """`shares` of each half-width seem served, with that `slack`. Both mean nothing where no path `arrives`."""

    table: CellTable
    arrives: Mask
    shares: Floats
    slack: Floats
    costs: Floats  # the user's, along each path before training


class SignalSearch:
    """Every table that it returns has `knots` knots: the plan's, and then the core's law."""

    def __init__(
        self,
        model: SearchModel,
        certifier: FunnelCertifier,
        knots: int,
        timed: Callable[[str], AbstractContextManager[None]],
    ) -> None:
        self.data, self.tuning, self.timed, spec = model.data, model.tuning, timed, certifier.spec
        self.planner, self.objective = planner_for(model), FunnelObjective(model, spec.disturbance, spec.misreading)
        self.knots = knots

    def core_table(self, centers: Floats, radii: Floats) -> CellTable:
        return self.planner.core_laws(len(centers), self.knots).table(centers, radii)

    def continued(self, cells: CellTable, steps: Ints) -> CellTable:
        """Each cell's first `steps` knots, and then the core's law."""
        laws = Laws.of(cells, self.knots).until(steps, self.planner.core_laws(len(cells), self.knots))
        return laws.table(cells.centers, cells.radii)

    def neighbours(
        self, cells: CellTable, proved: CellTable, steps: Ints, rng: np.random.Generator | None = None
    ) -> Laws:
        """The signal of the nearest proved cell or, with `rng`, of one close by."""
        scale, places = self.tuning.scale, cells.centers
        if rng is not None:
            places = self.data.chart.principal(places + 4 * cells.radii * rng.standard_normal(places.shape))
        nearest = KDTree(proved.centers / scale, balanced_tree=False).query(places / scale, eps=0.5)[1]
        return Laws.of(self.continued(proved[nearest], steps[nearest]), self.tuning.knots)

    def __call__(
        self, cells: CellTable, shares: Floats, guesses: list[Laws], settings: Settings, worker: Worker
    ) -> Found:
        """`cells` holds the inherited signals."""
        planner, count, knots = self.planner, len(cells), self.tuning.knots
        with self.timed("search"):
            guesses = [Laws.of(cells, knots), planner.core_laws(count, knots), *guesses]
            fresh = int(np.clip(_FREE_LANES // count - len(guesses), _COSTED_GUESSES if planner.model.cost else 1, 6))
            paths = self._most_robust(
                planner(cells.centers, guesses, fresh, worker.rng, worker.expired), cells.radii * shares
            )
            for restart in range(settings.restarts):
                rows = np.flatnonzero(planner.arrivals(paths) > knots)
                # Under constraints, many cells without a path are more often doomed than unlucky.
                doomed = restart and planner.model.walls and len(rows) > _FREE_LANES // 2
                if len(rows) and not doomed and not worker.expired():
                    fresh = int(np.clip(_FREE_LANES // len(rows), 3, 32))
                    tried = planner(cells.centers[rows], [], fresh, worker.rng, worker.expired)
                    paths[rows] = self._most_robust(tried, (cells.radii * shares)[rows])
            arrivals, laws = planner.arrivals(paths), planner.optimiser.tracking(paths)
        arrives, shares, slack = arrivals <= knots, shares.copy(), np.full(count, -np.inf)
        if len(rows := np.flatnonzero(arrives)):
            with self.timed("optimise"), lent(worker.optimizer):
                steps, untrained = self._steps(cells.radii[rows], arrivals[rows]), laws[rows]
                training = FunnelTraining(
                    self.objective, cells.centers[rows], cells.radii[rows], untrained, steps, self._aims(paths[rows])
                )
                trained = training.run(
                    shares[rows],
                    worker.parameters,
                    worker.optimizer,
                    STEPS_PER_ITERATION * settings.iterations,
                    worker.expired,
                )
                laws[rows], shares[rows], slack[rows] = (
                    trained.laws.until(trained.steps, untrained),
                    trained.shares,
                    trained.slack,
                )
        laws = laws.until(np.full(count, knots), planner.core_laws(count, self.knots))
        return Found(laws.table(cells.centers, cells.radii), arrives, shares, slack, self._costs(paths))

    def _most_robust(self, paths: Paths, radii: Floats) -> Paths:
        """Of the runs of paths, the one for each cell whose untrained funnel is tightest, allowing for cost and time.

        The cheapest path is often one that saturates the inputs, and so leaves nothing for feedback.
        """
        count, arrivals = len(radii), self.planner.arrivals(paths)
        best, costs = self.planner.cheapest(paths, count), self.planner.demerits(paths).reshape(-1, count)
        # Guesses that ended at the same optimum are judged once.
        repeated = np.triu(np.abs(costs.T[:, :, None] - costs.T[:, None]) < 0.02, 1).any(1).T
        arrives = (arrivals <= self.tuning.knots).reshape(-1, count) & ~repeated
        lanes = np.flatnonzero(arrives & (arrives.sum(0) > 1))
        if not len(lanes):
            return best
        tried, sizes = paths[lanes], radii[lanes % count]
        laws, steps = self.planner.optimiser.tracking(tried), self._steps(sizes, arrivals[lanes])
        aims = self._aims(tried)
        scores, left = np.full(costs.size, np.inf), np.arange(len(lanes))
        for share in _PROBED_SHARES:
            scores[lanes[left]] = self.objective.untrained(
                tried.states[0, :, left], share * sizes[left], laws[left], steps[left], aims[:, left]
            )
            if not len(left := left[np.isinf(scores.reshape(-1, count).min(0))[lanes[left] % count]]):
                break
        scores[lanes] += _DURATION_WEIGHT * np.log(steps)
        scores = scores.reshape(-1, count) + costs * (_COST_WEIGHT if self.planner.model.cost else 1)
        rows = np.flatnonzero(np.isfinite(scores).any(0))
        best[rows] = paths[scores[:, rows].argmin(0) * count + rows]
        return best

    def _costs(self, paths: Paths) -> Floats:
        """The sum over the knots of the user's cost above that at rest. It is 0 from a start in the core.

        Such a start plays the core's law, whatever its cell's signal is.
        """
        if (cost := self.planner.model.cost) is None:
            return np.zeros(len(paths.steps))
        states, inputs = (
            part.transpose(0, 2, 1).reshape(-1, part.shape[1]) for part in (paths.states[:-1], paths.inputs)
        )
        values = cost(self.data.chart.principal(states), inputs) - cost(self.data.x_star[None], self.data.u_star[None])
        regulator, starts = self.data.required_regulator, self.data.chart.wrap(paths.states[0].T - self.data.x_star)
        return values.reshape(len(paths.inputs), -1).sum(0) * (regulator.norm(starts) > regulator.level)

    def simulated_costs(self, cells: CellTable) -> tuple[Floats, Floats]:
        """The mean over a few starts across each cell, and the cost from its centre."""
        count, spread = len(cells), 2 * scattered(_COSTED_STARTS // 2, cells.radii.shape[1]) - 1
        laws, steps = Laws.of(cells, self.knots), np.full(count, self.knots)
        costs = [
            self._costs(self.planner.optimiser.rollout((cells.centers + place * cells.radii).T, laws, steps))
            for place in (0, *spread, *-spread)
        ]
        return np.mean(costs, axis=0), costs[0]

    def regrets(self, cells: CellTable, guesses: list[Laws], worker: Worker) -> Floats:
        """How much more each signal costs than the best path found, on average over starts near a few corners."""
        count, planner, regrets = len(cells), self.planner, []
        corners = 0.8 * worker.rng.choice([-1.0, 1.0], cells.radii.shape)
        turned = corners * np.where(np.arange(corners.shape[1]) % 2, -1, 1)
        for place in (corners, -corners, turned, -turned):
            starts = cells.centers + place * cells.radii
            played = planner.optimiser.rollout(starts.T, Laws.of(cells, self.knots), np.full(count, self.knots))
            with self.timed("search"):
                tried = planner(
                    starts, [planner.core_laws(count, self.tuning.knots), *guesses], 0, worker.rng, worker.expired
                )
            costs = np.where(planner.arrivals(tried) <= self.tuning.knots, self._costs(tried), np.inf)
            regrets.append((self._costs(played) - costs.reshape(-1, count).min(0)).clip(0))
        return np.mean(regrets, axis=0)

    def _aims(self, paths: Paths) -> Floats:
        """(d, n): where the funnels should close."""
        return np.where(self.planner.optimiser.relayed(paths), paths.ends, self.data.x_star[:, None])

    def lingering(self, cells: CellTable, steps: Ints, rng: np.random.Generator) -> Mask:
        """Funnels that settle long after simulated loops from a few of their cells' corners do."""
        regulator, count, knots = self.data.required_regulator, len(cells), int(steps.max())
        corners = rng.choice([-1.0, 1.0], (_CORNERS // 2, *cells.radii.shape)) * cells.radii
        starts = (cells.centers + np.concatenate([corners, -corners])).reshape(_CORNERS * count, -1).T
        lanes = np.tile(np.arange(count), _CORNERS)
        states = self.planner.optimiser.rollout(starts, Laws.of(cells, knots)[lanes], steps[lanes]).states
        norms = regulator.norm(self.data.chart.wrap(states.transpose(0, 2, 1) - self.data.x_star))
        # Both go on from their landings at the core's rate, until they are within a small share of it.
        settled, per_knot = _SETTLED * regulator.level, self.tuning.core_rate * self.data.dt
        knot, ends = np.arange(knots + 1)[:, None], norms[steps[lanes], np.arange(len(lanes))]
        simulated = ((norms > settled) * (knot <= steps[lanes]) * knot).max(0) + np.log(
            np.maximum(ends / settled, 1)
        ) / per_knot
        return steps - np.log(_SETTLED) / per_knot > _LAG * simulated.reshape(_CORNERS, count).max(0)

    def _steps(self, radii: Floats, arrivals: Ints) -> Ints:
        """Time for the centre to arrive, and for the cell's own width to shrink into the core."""
        regulator, per_knot = self.data.required_regulator, self.tuning.core_rate * self.data.dt
        shrinking = 0.8 * np.log(np.maximum(1.5 * regulator.box_norm(radii) / regulator.level, 2)) / per_knot
        return np.clip(np.maximum(arrivals + 0.5 / per_knot, shrinking), 4, self.tuning.knots).astype(np.int64)


def table_knots(model: SearchModel) -> int:
    return model.tuning.knots + min(2 * model.data.default_steps, model.tuning.knots // 2)
