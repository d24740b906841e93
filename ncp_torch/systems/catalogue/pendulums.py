"""Pendulums that are to be held upright. Angles are measured from the upright, and units are SI."""

from __future__ import annotations

import torch
from torch import Tensor


def pendulum(
    x: Tensor,
    u: Tensor,
    *,
    mass: float = 0.1,
    length: float = 10.0,
    inertia: float = 0.0,
    damping: float = 0.0,
    gravity: float = 9.81,
) -> Tensor:
    """A rigid pendulum with a motor at its pivot.

    Args:
        x: The angle and its rate.
        u: The motor's torque.
        mass: Its mass.
        length: From the pivot to the centre of mass.
        inertia: About the centre of mass: 0 for a bob on a light rod.
        damping: Friction torque per unit of angular rate.
        gravity: The acceleration of gravity.
    """
    angle, rate = x.unbind(-1)
    about_pivot = inertia + mass * length**2
    torque = u[..., 0] - damping * rate
    return torch.stack([rate, mass * gravity * length / about_pivot * torch.sin(angle) + torque / about_pivot], dim=-1)


def cartpole(
    x: Tensor,
    u: Tensor,
    *,
    cart_mass: float = 1.0,
    pole_mass: float = 0.1,
    half_length: float = 0.5,
    gravity: float = 9.81,
) -> Tensor:
    """A uniform pole hinged on a cart, without friction.

    Args:
        x: The cart's position and velocity, then the pole's angle and its rate.
        u: The force on the cart.
        cart_mass: The mass of the cart alone.
        pole_mass: The mass of the pole.
        half_length: From the hinge to the middle of the pole.
        gravity: The acceleration of gravity.
    """
    _, velocity, angle, rate = x.unbind(-1)
    sin, cos = torch.sin(angle), torch.cos(angle)
    total_mass = cart_mass + pole_mass
    lever = pole_mass * half_length / total_mass
    # The balance of horizontal momentum gives the cart's acceleration as `drive`, less the pole's reaction.
    drive = u[..., 0] / total_mass + lever * rate**2 * sin
    tipping = (gravity * sin - cos * drive) / (4 / 3 * half_length - lever * cos**2)
    return torch.stack([velocity, drive - lever * cos * tipping, rate, tipping], dim=-1)
