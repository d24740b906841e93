"""Nominal trajectories into the core, by trajectory optimisation from several first guesses."""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np

from ncp_torch.arrays import Floats, Ints, Mask
from ncp_torch.search.funnel.guide import Guide
from ncp_torch.search.funnel.ilqr import TrajectoryOptimiser
from ncp_torch.search.funnel.lanes import Laws, Paths
from ncp_torch.search.funnel.model import Routing, SearchModel

# A fresh guess first aims to arrive after this share of the horizon. Short problems have fewer bad optima.
_EARLIEST, _LATEST = 0.12, 0.7
_AIMING_ITERATIONS, _ITERATIONS = 30, 15
# A path has arrived once it stays within this share of the core.
_HOME = 0.4
# A relayed path must cover this share of a stride. Fresh ones aim for between that and the whole.
_LEAST_PROGRESS = 0.3
# It is worth its progress to this power, against its cost.
_HASTE = 5.0


def planner_for(model: SearchModel) -> NominalPlanner:
    return RelayPlanner(model, relay) if (relay := model.tuning.relay) else NominalPlanner(model)


class NominalPlanner:
    """Each path goes all the way to the core."""

    def __init__(self, model: SearchModel, routed: bool = False) -> None:
        self.model, self.data, self.tuning = model, model.data, model.tuning
        self.optimiser = TrajectoryOptimiser(model, routed)

    @functools.cached_property
    def follower(self) -> TrajectoryOptimiser:
        return self.optimiser if self.optimiser.prices.goal else TrajectoryOptimiser(self.model, True)

    def core_laws(self, count: int, knots: int) -> Laws:
        parts = self.data.u_star, self.data.x_star, self.data.required_regulator.gains.ravel()
        return Laws(*(np.tile(part[:, None], (knots, 1, count)) for part in parts))

    def __call__(
        self, starts: Floats, guesses: list[Laws], fresh: int, rng: np.random.Generator, expired: Callable[[], bool]
    ) -> Paths:
        """Runs of paths from `starts` (n, d): one from each of the given laws, and from `fresh` random ones."""
        count, knots, guesses = len(starts), self.tuning.knots, list(guesses)
        guided = (fresh + 1) // 2 if self.tuning.routing else 0
        if fresh > guided:
            guesses.append(self._aimed(np.tile(starts.T, fresh - guided), rng, expired))
        if guided and self.tuning.routing:
            guesses.append(self._guided(self.tuning.routing.guide, np.tile(starts, (guided, 1)), rng, expired))
        laws = guesses[0].join(*guesses[1:])
        lanes = laws.signals.shape[-1]
        paths = self.optimiser.rollout(np.tile(starts.T, lanes // count), laws, np.full(lanes, knots))
        self.optimiser.improve(paths, _ITERATIONS, expired)
        return paths

    def demerits(self, paths: Paths) -> Floats:
        """On a logarithmic scale."""
        return np.log(np.maximum(paths.cost, 0) + 1e-9)

    def cheapest(self, paths: Paths, count: int) -> Paths:
        """Of the runs of `count` paths, the best from each start."""
        demerits = self.demerits(paths) + np.log(1e6) * (self.arrivals(paths) > self.tuning.knots)
        return paths[demerits.reshape(-1, count).argmin(0) * count + np.arange(count)]

    def _waves(self, steps: Ints, rng: np.random.Generator) -> Floats:
        pace, phase, size = rng.random((3, len(self.data.u_star), len(steps)))
        waves = np.sin(np.pi * (6 * pace * np.arange(self.tuning.knots)[:, None, None] / steps + 2 * phase))
        return 0.6 * size * waves * self.tuning.authority[:, None]

    def _aims(self, count: int, rng: np.random.Generator, earliest: float = _EARLIEST) -> Ints:
        shares = np.exp(rng.uniform(np.log(earliest), np.log(_LATEST), count))
        return np.ceil(self.tuning.knots * shares).astype(np.int64)

    def _aimed(self, starts: Floats, rng: np.random.Generator, expired: Callable[[], bool]) -> Laws:
        """Sine waves, optimised over a random part of the horizon, and then the core's law."""
        core, steps = self.core_laws(starts.shape[1], self.tuning.knots), self._aims(starts.shape[1], rng)
        laws = Laws(core.signals + self._waves(steps, rng), core.references, 0 * core.gains)
        paths = self.optimiser.rollout(starts, laws, steps)
        self.optimiser.improve(paths, _AIMING_ITERATIONS, expired)
        return self.optimiser.tracking(paths).until(steps, core)

    def _guided(self, guide: Guide, starts: Floats, rng: np.random.Generator, expired: Callable[[], bool]) -> Laws:
        """Along the whole route in a random part of the horizon, and then the core's law."""
        steps = self._aims(len(starts), rng, 2 * _EARLIEST)
        goals = guide.waypoints(starts, self._gone(steps) * (guide.lengths(starts) * 1.02 + 0.02))
        paths = self._following(starts, goals, steps, rng, expired)
        return self.follower.tracking(paths).until(steps, self.core_laws(len(starts), self.tuning.knots))

    def _gone(self, steps: Ints) -> Floats:
        """(T + 1, n): the share of its way that a goal has gone. A plant that parks can start and stop at once."""
        times = np.minimum(np.arange(self.tuning.knots + 1)[:, None] / (0.9 * steps), 1)
        return times if self.data.required_regulator.parked else times * times * (3 - 2 * times)

    def _following(
        self, starts: Floats, goals: Floats, steps: Ints, rng: np.random.Generator, expired: Callable[[], bool]
    ) -> Paths:
        """From the core's law about the moving goals, shaken by sine waves."""
        core = self.core_laws(len(starts), self.tuning.knots)
        laws = Laws(core.signals + 0.5 * self._waves(steps, rng), goals[:-1], core.gains)
        paths = self.follower.rollout(starts.T, laws, steps, goals)
        self.follower.improve(paths, _AIMING_ITERATIONS, expired)
        return paths

    def arrivals(self, paths: Paths) -> Ints:
        """The knot from which each path stays well inside the core.

        It is one more than its knots if it never does, or if it breaks a constraint.
        """
        regulator = self.data.required_regulator
        norms = regulator.norm(self.data.chart.wrap(paths.states.transpose(0, 2, 1) - self.data.x_star))
        arrivals = (~(norms <= _HOME * regulator.level) * np.arange(1, len(norms) + 1)[:, None]).max(0)
        return np.where(self._free(paths), arrivals, len(norms))

    def _free(self, paths: Paths) -> Mask:
        if (walls := self.model.walls) is None:
            return np.ones(len(paths.steps), bool)
        return np.all(walls.deepest(paths.states, self.data.discrete) < 0, axis=0)


class RelayPlanner(NominalPlanner):
    """Each path follows its route for one stride, or to the core if that is nearer."""

    def __init__(self, model: SearchModel, routing: Routing) -> None:
        super().__init__(model, routed=True)
        self.routing, self.guide = routing, routing.guide

    def __call__(
        self, starts: Floats, guesses: list[Laws], fresh: int, rng: np.random.Generator, expired: Callable[[], bool]
    ) -> Paths:
        runs, steps = [], np.full(len(starts), self.tuning.knots)
        gone = self._gone(steps) * self.routing.stride
        if guesses:
            goals = np.tile(self.guide.waypoints(starts, gone), len(guesses))
            laws = guesses[0].join(*guesses[1:])
            runs.append(
                self.optimiser.rollout(np.tile(starts.T, len(guesses)), laws, np.tile(steps, len(guesses)), goals)
            )
            self.optimiser.improve(runs[0], _ITERATIONS, expired)
        if fresh:
            starts, paces = np.tile(starts, (fresh, 1)), rng.uniform(1.3 * _LEAST_PROGRESS, 1, fresh * len(starts))
            goals = self.guide.waypoints(starts, np.tile(gone, fresh) * paces)
            runs.append(self._following(starts, goals, np.tile(steps, fresh), rng, expired))
        return runs[0].join(*runs[1:])

    def progress(self, starts: Floats, ends: Floats) -> Floats:
        """In strides, between states (n, d)."""
        return (self.guide.lengths(starts) - self.guide.lengths(ends)) / self.routing.stride

    def demerits(self, paths: Paths) -> Floats:
        progress = np.where(self.optimiser.relayed(paths), self.progress(paths.states[0].T, paths.ends.T), 1)
        return super().demerits(paths) - _HASTE * np.log(progress.clip(1e-3, 1))

    def arrivals(self, paths: Paths) -> Ints:
        """A relayed path arrives at its last knot, if it has come far enough and is near its goal."""
        offsets = self.data.chart.wrap((paths.ends - paths.goals[-1]).T)[:, self.guide.axes]
        near = np.linalg.norm(offsets / self.routing.units, axis=-1) <= 1
        arrives = near & self._free(paths) & (self.progress(paths.states[0].T, paths.ends.T) >= _LEAST_PROGRESS)
        return np.where(self.optimiser.relayed(paths), self.tuning.knots + ~arrives, super().arrivals(paths))
