"""The default core, made small enough to lie between the constraints and to hold the loop within its target."""

from __future__ import annotations

import dataclasses

import numpy as np
import torch

from ncp_torch.arrays import Floats
from ncp_torch.certify.constraints import FreeSpace
from ncp_torch.certify.enclosure.certifier import EnclosureCertifier
from ncp_torch.geometry.boxes import Boxes
from ncp_torch.problem import Geometry, Problem
from ncp_torch.search.base import Context
from ncp_torch.search.gradient import GradientSearch
from ncp_torch.search.horizon import scorer_for
from ncp_torch.search.integrator import Integrator
from ncp_torch.search.slack import target_ball
from ncp_torch.search.warm_starts import Neighbours, Regulators
from ncp_torch.synthesis.advice.uncertainty import suggested_epsilon
from ncp_torch.systems.system import scattered

# Signals from beside the core overshoot, so the constraints should be this many half-widths away.
_ROOM = 8
_HALVINGS = 16
# Whole cells overshoot about this much more than the best signals from their centres.
_LOOSENESS = 2
# Past this overshoot the signals are to blame, and a smaller core would only make search harder.
_MOST_OVERSHOOT = 100
_STARTS, _SAMPLES = 32, 32


def core_between(free_space: FreeSpace, geometry: Geometry, error: Floats) -> Floats:
    """The core's half-widths, halved until the constraints are well away, or a measurement error would swamp it."""
    cores = geometry.epsilon * 0.5 ** np.arange(_HALVINGS)[:, None]
    cores = cores[np.all(cores >= np.minimum(4 * error, geometry.epsilon), axis=-1)]
    clear = free_space.judged(Boxes.around(geometry.x_star[None], _ROOM * cores + error))[0]
    return cores[clear.argmax() if clear.any() else -1]


def with_fitting_core(problem: Problem, integrator: Integrator) -> Problem:
    """Halves the core until its flow keeps the constraints and the offset seems to fit the target.

    It stays as wide as the uncertainty calls for.
    """
    data, graph, ball = problem.data, problem.system.graph(), target_ball(problem.data)
    least = np.maximum(suggested_epsilon(problem), 1e-8 * (np.abs(data.x_star) + data.radius * data.metric.reach))
    for _ in range(_HALVINGS):
        core, share = EnclosureCertifier(graph, problem.spec).core(), 0.5
        if not core.blocked:
            if not ball / _MOST_OVERSHOOT < core.delta < np.inf or ball == np.inf:
                break
            offset = core.delta * _LOOSENESS * (_overshoot(problem, integrator) if _ROOM * core.delta < ball else _ROOM)
            if offset <= ball:
                break
            share = np.clip(ball / offset, ball / _MOST_OVERSHOOT / core.delta * 0.9, 0.7)
        if (share := max(share, float((least / problem.data.epsilon).max()))) > 0.9:
            break
        epsilon = np.array([float(f"{half_width:.2g}") for half_width in share * problem.data.epsilon])
        spec = dataclasses.replace(problem.spec, data=dataclasses.replace(data, epsilon=epsilon))
        problem = dataclasses.replace(problem, spec=spec)
    return problem


def _overshoot(problem: Problem, integrator: Integrator) -> float:
    """The greatest overshoot of the signals that search finds from the core's faces."""
    data, dim, rates = problem.data, problem.data.metric.dim, problem.spec.rate
    cube = 2 * scattered(_STARTS, dim) - 1
    faces = np.r_[np.eye(dim), -np.eye(dim), cube / np.abs(cube).max(-1, keepdims=True)] * data.epsilon
    radii = np.tile(0.1 * data.epsilon, (len(faces), 1))
    cells = problem.law.blank(data.x_star + faces, radii, data.u_star, problem.knots)
    scorer, targets = scorer_for(integrator, data), np.full(len(cells), rates)
    context = Context(scorer, Neighbours(cells[:0], data), np.random.default_rng(0), torch.device("cpu"), _SAMPLES)
    search = GradientSearch(Regulators(problem.system, data, problem.knots))
    found = search.propose(cells, targets, context) + search.restart(cells, targets, np.zeros(len(cells), int), context)
    best = scorer.best(cells[:0].join(*(proposal.table for proposal in found)), cells, targets, 1)[0]
    norms = data.metric(scorer.center_paths(cells.centers, best.table.signals))
    peaks = np.where(np.arange(problem.knots) < best.steps[:, None], norms, 0).max(-1) / data.metric(cells.centers)
    return float(peaks.max(initial=1, where=best.fit > 0))
