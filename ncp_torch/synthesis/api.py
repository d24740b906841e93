"""`synthesize`: a system and a region in, a certified policy out."""

from __future__ import annotations

import dataclasses
import functools
import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from torch import Tensor

from ncp_torch.geometry.norm import Norm
from ncp_torch.geometry.region import Box, Region
from ncp_torch.policy.laws import FEEDBACK, FIRST_READING_GAINS, OPEN_LOOP
from ncp_torch.policy.policy import Policy
from ncp_torch.synthesis.defaults import problem_for
from ncp_torch.synthesis.funnel.economy import covering_with
from ncp_torch.synthesis.funnel.setup import setup_for
from ncp_torch.synthesis.lightning.training import train
from ncp_torch.synthesis.request import checked_request
from ncp_torch.synthesis.run import Run
from ncp_torch.synthesis.subdivision.assembly import covering_for
from ncp_torch.systems.system import System


def synthesize(
    system: System,
    region: Region | list[Box],
    rate: float | None = None,
    horizon: float | None = None,
    epsilon: Any = None,
    *,
    norm: Norm | str | float | None = None,
    dt: float | None = None,
    gains: bool = False,
    feedback: bool = False,
    disturbance: Any = None,
    measurement_error: Any = None,
    keep_in: Box | None = None,
    avoid: Sequence[Box] | None = None,
    constraint: Callable[[Tensor], Tensor] | None = None,
    target: Box | None = None,
    cost: Callable[[Tensor, Tensor], Tensor] | None = None,
    **settings: Any,
) -> Policy:
    """Find a chain policy and prove it. Partial coverage is a warning; nothing certified is an error.

    Args:
        system: The dynamics.
        region: The states to certify: a box, a list of boxes, or a ball of the norm.
        rate: The exponential rate to prove. The default is 0.03 / horizon.
        horizon: The longest signal. The default comes from trial runs.
        epsilon: The half-width of the core, for all states or for each. The default is 2% of the region, or
            less to fit the constraints and the target.
        norm: An `ncp.Norm`, or 1, 2, "max", "scaled" (max, each state over its range), "lqr" or "learned" (a
            2-norm whose weight is trained to need few cells, then frozen). The default is
            "max", or "scaled" if epsilon is left out too and the region is ten times wider one way than another.
            Without feedback, parameters and a box make it the 2-norm.
        dt: How long each knot of a signal is held. The default is a round share of the horizon.
        gains: Let a signal depend linearly on where in its cell it starts. Needed from about four states.
        feedback: Let a signal read the state at every knot. It certifies far larger regions, and convergence to x*
            itself. The rate, horizon and dt are then found from trial trajectories, and the core is an LQR's ball.
        disturbance: A bound on w(t) in x' = f(x, u) + w, for all states or for each.
        measurement_error: A bound on the error of the state read at a switch, for all states or for each.
        keep_in: A box that the state stays in at all times. Bounds may be infinite.
        avoid: Closed boxes that the state never enters.
        constraint: A torch function from states (n, d) to values (n, k) that stay at most 0. It sees a periodic
            state within half a period of x*.
        target: A box about x* to reach and stay in. `policy.time_to_target()` is the proved time.
        cost: A torch function from states (n, d) and inputs (n, m) to a running cost (n,) to keep low. It steers
            search and never weakens the proof.
        settings: Any field of `ncp.Settings`, such as `seed`, `max_seconds`, `output` or `resume`.
    """
    asked = {"norm": norm, "dt": dt, "gains": gains, "disturbance": disturbance, "measurement_error": measurement_error}
    asked |= {"keep_in": keep_in, "avoid": avoid, "constraint": constraint, "target": target, "cost": cost}
    run = run_synthesis(system, region, rate, horizon, epsilon, feedback=feedback, **asked, **settings)
    return run.checked(settings.get("require_full", False))


@np.errstate(all="ignore")
def run_synthesis(*arguments: Any, **keywords: Any) -> Run:
    """`synthesize`, with the run's record and without its warning."""
    began, request = time.perf_counter(), checked_request(*arguments, **keywords)
    if request.law == FEEDBACK:
        if setup := setup_for(request):
            return train(functools.partial(covering_with(setup.problem.cost), setup, request.settings), began)
        request = dataclasses.replace(request, law=FIRST_READING_GAINS if keywords.get("gains") else OPEN_LOOP)
    return train(functools.partial(covering_for, problem_for(request), request.settings), began)
