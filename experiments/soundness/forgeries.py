"""Policies with a constraint written in that they do not keep. `verify` has to refuse each.

Search keeps away from walls, so the paths of an honest policy seldom come close enough for a slip to show.
"""

import dataclasses
import math

import numpy as np

import ncp_torch as ncp
from ncp_torch.policy.constraints import Constraints
from ncp_torch.systems.traced import ConstraintFunction

# How far, in units, a path passes a wall that is put in its way. It is far above the integrator's error.
_DEPTH = 1e-6


def forged(policy, task, g=None, **boxes):
    """The policy and the task under further constraints. Next to no coverage is claimed, so that cannot be at fault."""
    task = dataclasses.replace(task, options=task.options | boxes, g=g or task.g)
    data, options = policy.data, task.options
    record = task.g and ConstraintFunction(task.constraint, task.system, data.region_boxes).record()
    constraints = Constraints.checked(options.get("keep_in"), options.get("avoid"), data.chart, record)
    claim = dataclasses.replace(policy.certificate, coverage=1e-9)
    return ncp.Policy(dict(policy.named_buffers()), dataclasses.replace(data, constraints=constraints), claim), task


def grazing_wall(policy, task, paths, rng):
    """Keywords of `forged` for a wall that the farthest of the `paths` just passes, and whether it is off the table.

    The side is that on which paths go furthest past the cells and the core. With only angles, there is none.
    """
    data, dim, states = policy.data, len(task.unit), paths.reshape(-1, len(task.unit))
    sides = [(axis, side) for axis in range(dim) if axis not in data.periods for side in (-1.0, 1.0)]
    if not sides or not np.isfinite(states).all():
        return None, False
    centers, radii = np.vstack([policy.centers, data.x_star]), np.vstack([policy.radii, data.epsilon])
    beyond = [((s * states[:, a]).max() - (s * centers[:, a] + radii[:, a]).max()) / task.unit[a] for a, s in sides]
    axis, side = sides[np.argmax(beyond)]
    peak, depth, own = states[(side * states[:, axis]).argmax()], _DEPTH * task.unit, np.arange(dim) == axis
    edge = float(peak[axis] - side * depth[axis])
    if side * (edge - data.x_star[axis]) <= 0:
        return None, False
    walls = [{"avoid": [*task.options.get("avoid", []), ncp.Box(peak - depth, peak + depth)]}]
    if "keep_in" not in task.options:
        ends = (np.where(own & (side == end), edge, end * math.inf) for end in (-1, 1))
        walls.append({"keep_in": ncp.Box(*ends)})
    if task.g is None:
        walls.append({"g": lambda xp, x: side * (x[..., axis : axis + 1] - edge)})
    return walls[rng.integers(len(walls))], max(beyond) > 10 * _DEPTH
