"""Ready-made running costs, for `cost=`."""

from __future__ import annotations

import math

import torch
from torch import Tensor


def pendulum_v1_cost(x: Tensor, u: Tensor) -> Tensor:
    """What Gymnasium's Pendulum-v1 takes off the return at each step.

    Args:
        x: The angle and its rate.
        u: The motor's torque.
    """
    angle = torch.remainder(x[..., 0] + math.pi, 2 * math.pi) - math.pi
    return angle**2 + 0.1 * x[..., 1] ** 2 + 0.001 * u[..., 0] ** 2
