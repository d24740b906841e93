"""How uncertain parameters push a plant off its nominal equilibrium."""

from __future__ import annotations

import numpy as np

from ncp_torch.arrays import Floats
from ncp_torch.systems.system import System


def parameter_pushes(system: System) -> Floats:
    """(2, q, d): the velocity at (x*, u*) with one parameter alone at its lower end, and at its upper one."""
    if (box := system.parameters) is None:
        return np.zeros((2, 0, system.state_dim))
    alone, middle = np.eye(box.dim, dtype=bool), (box.lower + box.upper) / 2
    ends = np.concatenate([np.where(alone, end, middle) for end in (box.lower, box.upper)] + [middle[None]])
    points = np.column_stack([np.tile(np.r_[system.x_star, system.u_star], (len(ends), 1)), ends])
    values = system.graph().plant_at(points)
    changes = values[:-1] - values[-1]
    return (system.chart.wrap(changes) / system.dt if system.dt else changes).reshape(2, box.dim, -1)
