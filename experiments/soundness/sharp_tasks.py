"""Small tasks on which one part of the proof of constraints, maps, parameters or targets decides.

Each is a task, and the keywords of a constraint to be forged into its policy, if any.
"""

import math

import numpy as np
import torch
from random_tasks import LAWS, Task

import ncp_torch as ncp

_OPEN_LOOP = {"horizon": 1, "epsilon": 0.05, "rate": 0.01}
# A cell so small that its sets at the ends of sub-steps are far apart.
_SPECK = 1e-5
_PEAK = 0.4


def _task(law, field, region, dt=0.1, discrete=False, uncertain=False, periods=None, **options):
    """`field(xp, *states, u, *p)` gives the velocity, for |u|, |p| <= 1 and an equilibrium at 0."""
    boxes = [ncp.Box(*ends) for ends in region]
    dim = boxes[0].dim

    def velocity(xp, x, u, *p):
        return xp.stack(field(xp, *(x[..., i] for i in range(dim)), u[..., 0], *(v[..., 0] for v in p)), -1)

    def code(x, u, *p):
        return x + dt * velocity(torch, x, u, *p) if discrete else velocity(torch, x, u, *p)

    kind = {"dt": dt if discrete else None, "parameters": ncp.Box([-1], [1]) if uncertain else None}
    system = ncp.System(code, dim, ncp.Box([-1], [1]), periods=periods, **kind)
    options = LAWS[law] | ({} if law == "feedback" else _OPEN_LOOP) | {"dt": dt} | options
    hardest = ((-1,), (_PEAK,)) if uncertain else ((),)
    return Task(
        law, lambda x, u, p: velocity(np, x, u, *[p] * uncertain), system, boxes, options, np.ones(dim), None, hardest
    )


def _drifting(xp, x, u):
    return [3 * u]


def _quadratic(xp, x, u):
    return [x * x + 3 * u]


def _peaked(xp, x, u, p):
    """Least stable at a value of p that is neither an end nor the middle."""
    return [xp.cos(2 * (p - _PEAK)) * x + 3 * u]


def _one_way(xp, x, u):
    """From the top of the circle there is only the way up, through the seam."""
    return [1 - xp.cos(x) + u]


def _kicking(xp, x, y, u):
    """No linear law holds x, and moving it throws y out."""
    return [u**3, 4 * (u * u - y)]


def _afar(law, wall, **options):
    near = [] if law == "feedback" else [([-0.3], [0.3])]
    return _task(law, _drifting, [([2], [2 + _SPECK]), *near], **options), {"avoid": [ncp.Box(*wall)]}


def _round_the_top(**wall):
    return _task("feedback", _one_way, [([2.9], [2.9 + _SPECK])], periods={0: 2 * math.pi}), wall


def _parked(height, push):
    target, region = ncp.Box([-0.2, -height], [0.2, height]), [([-0.4, -height / 2], [0.4, height / 2])]
    return _task("feedback", _kicking, region, disturbance=[push, 0], target=target), None


SHARP_TASKS = {
    "walled, open loop": lambda: _afar("open loop", ([1.777], [1.777])),
    "walled, feedback": lambda: _afar("feedback", ([1.777], [1.777])),
    "walled map, open loop": lambda: _afar("open loop", ([1.5], [1.9]), discrete=True),
    "walled map, feedback": lambda: _afar("feedback", ([1.5], [1.9]), discrete=True),
    "walled core, open loop": lambda: (
        _task("open loop", _drifting, [([-0.3], [0.3])], dt=0.01, horizon=0.02, epsilon=0.2),
        {"avoid": [ncp.Box([0.02], [0.1])]},
    ),
    "walled core, feedback": lambda: (
        _task("feedback", _drifting, [([2], [2 + _SPECK])]),
        {"keep_in": ncp.Box([-0.05], [math.inf])},
    ),
    "box past the seam": lambda: _round_the_top(avoid=[ncp.Box([-2.8], [-2.8])]),
    "function past the seam": lambda: _round_the_top(g=lambda xp, x: -2.8 - x),
    "root": lambda: (_task("feedback", _quadratic, [([-2], [1])]), {"g": lambda xp, x: xp.sqrt(x + 1.9) - 9}),
    "map, gains": lambda: (_task("gains", _quadratic, [([-1.2], [1.2])], discrete=True), None),
    "map, feedback": lambda: (_task("feedback", _quadratic, [([-1.5], [1.5])], discrete=True), None),
    "pushed map, open loop": lambda: (
        _task("open loop", _drifting, [([-1], [1])], discrete=True, disturbance=0.005),
        None,
    ),
    "pushed map, feedback": lambda: (
        _task("feedback", _drifting, [([-1], [1])], discrete=True, disturbance=0.02),
        None,
    ),
    "peaked, open loop": lambda: (_task("open loop", _peaked, [([-1], [1])], uncertain=True), None),
    "peaked, feedback": lambda: (_task("feedback", _peaked, [([-1.5], [1.5])], uncertain=True), None),
    "lopsided target": lambda: (
        _task("feedback", _drifting, [([-1], [1])], disturbance=0.2, target=ncp.Box([-0.002], [0.8])),
        None,
    ),
    "kicking": lambda: _parked(0.3, 0.01),
    "adrift": lambda: _parked(0.1, 0.05),
}
