"""A default horizon, from trial runs."""

from __future__ import annotations

import math

import numpy as np

from ncp_torch.certify.constraints import FreeSpace
from ncp_torch.policy.cells import CellTable
from ncp_torch.policy.problem_data import ProblemData
from ncp_torch.problem import Geometry
from ncp_torch.search.integrator import Integrator
from ncp_torch.search.parameters import ParametricIntegrator
from ncp_torch.search.scoring import RolloutScorer
from ncp_torch.search.warm_starts import Regulators, random_signals
from ncp_torch.systems.system import scattered

_STARTS, _KNOTS, _SAMPLES = 96, 16, 48
# The horizons tried for a map, in its steps.
_LEAST_STEPS, _MOST_STEPS = 3, 640
# Under constraints, the multiples of the free horizon that are tried.
_DETOURS = (1, 2, 4)


def trial_states(data: Geometry | ProblemData, count: int = _STARTS) -> np.ndarray:
    """States spread over the region, half of them drawn towards the core."""
    hull, shares = data.region_boxes.hull(), scattered(count, data.metric.dim + 1)
    offsets = hull.lower + shares[:, 1:] * (hull.upper - hull.lower) - data.x_star
    if data.level is not None:
        offsets *= np.minimum(data.level / data.metric.length(offsets), 1)[:, None]
    nearest = np.minimum((data.epsilon / np.abs(offsets)).min(-1), 1)
    return data.x_star + offsets * (nearest ** np.maximum(2 * shares[:, 0] - 1, 0))[:, None]


def scorer_for(
    integrator: Integrator,
    data: ProblemData,
    free_space: FreeSpace | None = None,
    parametric: ParametricIntegrator | None = None,
) -> RolloutScorer:
    """A scorer that is accurate enough over the problem's region."""
    states, inputs = trial_states(data).T, integrator.system.samples(_STARTS)[1].T
    substeps = integrator.substeps_for(states, inputs, data.dt, data.metric.reach)
    domain = data.region_boxes.hull() if data.level is None else None
    return RolloutScorer(integrator, data, substeps, domain, free_space, parametric)


def suggested_horizon(integrator: Integrator, geometry: Geometry, free_space: FreeSpace | None = None) -> float:
    """About the shortest time in which simple signals shrink the norm from nearly as many states as they ever do."""
    system, metric, states = geometry.system, geometry.metric, trial_states(geometry)
    speeds = metric.length(system.evaluate(states, system.samples(_STARTS)[1]))
    speed = np.nan_to_num(np.nanquantile(speeds, 0.75) / metric(states).max(), nan=1, posinf=1) or 1
    horizons, shares = 2.0 ** np.arange(-1, 8) / speed, []
    if system.dt:
        horizons = np.unique(np.ceil(horizons / system.dt).clip(_LEAST_STEPS, _MOST_STEPS)) * system.dt
    for horizon in horizons:
        shares.append(_shrunk_share(integrator, geometry, *_trial_knots(horizon, system.dt)))
        if shares[-1] > 0.995:
            break
    horizon = horizons[np.argmax(np.array(shares) >= max(shares) - 0.01)]
    if free_space:
        # The way round may be longer. The knots are not, or paths would slip through between them.
        knots, dt = _trial_knots(horizon, system.dt)
        shares = [_shrunk_share(integrator, geometry, knots * times, dt, free_space) for times in _DETOURS]
        horizon *= _DETOURS[np.argmax(np.array(shares) >= max(shares) - 0.06)]
    return float(f"{1.5 * min(horizon, _MOST_STEPS * (system.dt or math.inf)):.2g}")


def _shrunk_share(
    integrator: Integrator, geometry: Geometry, knots: int, dt: float, free_space: FreeSpace | None = None
) -> float:
    """The share of the trial states from which some simple signal shrinks the norm markedly."""
    system, metric, states = geometry.system, geometry.metric, trial_states(geometry)
    cells = CellTable(states, np.tile(geometry.epsilon, (_STARTS, 1)), np.tile(system.u_star, (_STARTS, knots, 1)))
    scorer = scorer_for(integrator, geometry.data(dt), free_space)
    tried = Regulators(system, scorer.data, knots)(cells, scorer)
    tried = tried.join(random_signals(cells, _SAMPLES, scorer.data, np.random.default_rng(0)))
    with np.errstate(all="ignore"):
        norms = np.nan_to_num(metric(scorer.center_paths(tried.centers, tried.signals)), nan=np.inf)
        if free_space:
            norms[scorer.clear_fits(tried) <= 0] = np.inf
    ratios = norms.min(-1).reshape(-1, _STARTS).min(0) / metric(states)
    return float(np.clip((1 - ratios) / 0.3, 0, 1).mean())


def _trial_knots(horizon: float, step: float | None) -> tuple[int, float]:
    """How many knots, and how long. For a map, each is a whole number of its steps."""
    if step is None:
        return _KNOTS, horizon / _KNOTS
    held = math.ceil(horizon / step / _KNOTS - 1e-9)
    return round(horizon / step / held), held * step
