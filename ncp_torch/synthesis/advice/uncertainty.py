"""How large a core the stated disturbance and measurement error call for."""

from __future__ import annotations

import numpy as np
from scipy.linalg import expm

from ncp_torch.arrays import Floats, show
from ncp_torch.geometry.boxes import Boxes
from ncp_torch.geometry.partition import uncovered
from ncp_torch.problem import Problem
from ncp_torch.systems.pushes import parameter_pushes

# experiments/studies/least_epsilon.py measures how much room this leaves.
_SPARE = 1.5


def suggested_epsilon(problem: Problem) -> Floats:
    """A core somewhat wider than the uncertainty can move the linearised system during one signal.

    A signal is taken to last the fastest time constant. A guide for messages: no proof rests on it.
    """
    a, spec, data = problem.system.jacobians()[0], problem.spec, problem.data
    duration = max(min(problem.horizon, 1 / max(np.abs(np.linalg.eigvals(a)).max(), 1e-300)), data.dt)
    with np.errstate(all="ignore"):
        if data.discrete:
            step = np.eye(len(a)) + data.dt * a
            flows = np.abs([np.linalg.matrix_power(step, k) for k in range(round(duration / data.dt) + 1)])
            pushed = flows[:-1].sum(0) @ (spec.disturbance + data.dt * _drift(problem))
        else:
            flows = np.abs([expm(a * time) for time in np.linspace(0, duration, 9)])
            pushed = duration * flows.mean(0) @ (spec.disturbance + _drift(problem))
        moved = spec.measurement_error + flows[-1] @ spec.measurement_error + pushed
        return _SPARE * data.metric.reach * data.metric.box_length(moved)


def _drift(problem: Problem) -> Floats:
    return np.abs(parameter_pushes(problem.system)).max(0).sum(0)


def epsilon_advice(problem: Problem) -> str:
    """What to say when a run falls short or cannot start. Empty if the core is wide enough for the uncertainty."""
    spec, data, wanted = problem.spec, problem.data, suggested_epsilon(problem)
    # Rounded to the digits that are shown, so that the value, once taken, is not called too small again.
    wanted = np.array([float(f"{value:.2g}") for value in wanted])
    if not np.any(data.epsilon < wanted):
        return ""
    wanted = np.maximum(data.epsilon, wanted)
    drift = _drift(problem)
    pushed = f", with parameters that give x* a velocity of up to {show(drift)}" if drift.any() else ""
    said = (
        f"epsilon={show(data.epsilon)} is too small for disturbance={show(spec.disturbance)} and "
        f"measurement_error={show(spec.measurement_error)}{pushed}. Try epsilon={show(wanted)}"
    )
    fits = np.isfinite(wanted).all() and not len(
        uncovered(Boxes.inside(data.x_star[None], wanted[None]), data.region_boxes)
    )
    return f"{said}." if fits else f"{said}, in a region that is wider than that."
