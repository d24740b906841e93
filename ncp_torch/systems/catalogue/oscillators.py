"""A mass that moves along a line under an applied force. The oscillators have unit mass."""

from __future__ import annotations

import torch
from torch import Tensor


def duffing(x: Tensor, u: Tensor, *, damping: float = 0.3, stiffness: float = 1.0, hardening: float = 1.0) -> Tensor:
    """A damped mass on a spring that stiffens as it stretches.

    Args:
        x: The position and the velocity.
        u: The applied force.
        damping: Friction force per unit of velocity.
        stiffness: The spring's linear coefficient.
        hardening: The spring's cubic coefficient.
    """
    position, velocity = x.unbind(-1)
    spring = stiffness * position + hardening * position**3
    return torch.stack([velocity, u[..., 0] - damping * velocity - spring], dim=-1)


def van_der_pol(x: Tensor, u: Tensor, *, mu: float = 1.0) -> Tensor:
    """An oscillator whose damping is negative at small amplitudes, so that it settles on a limit cycle.

    Args:
        x: The position and the velocity.
        u: The applied force.
        mu: The strength of the nonlinear damping.
    """
    position, velocity = x.unbind(-1)
    return torch.stack([velocity, mu * (1 - position**2) * velocity - position + u[..., 0]], dim=-1)


def double_integrator(x: Tensor, u: Tensor, *, mass: float = 1.0) -> Tensor:
    """A free mass.

    Args:
        x: The position and the velocity.
        u: The applied force.
        mass: Its mass.
    """
    return torch.stack([x[..., 1], u[..., 0] / mass], dim=-1)
