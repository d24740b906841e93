"""Two links in a vertical plane, with a motor at one joint or at both. Units are SI.

The state is the first link's angle from the upright, the second link's angle from the first, and their two rates.
"""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor


def two_link_arm(
    x: Tensor,
    u: Tensor,
    *,
    masses: Sequence[float] = (1.0, 1.0),
    lengths: Sequence[float] = (0.5, 0.5),
    inertias: Sequence[float] | None = None,
    gravity: float = 9.81,
) -> Tensor:
    """An arm with motors at the shoulder and the elbow.

    Args:
        x: The shoulder and elbow angles, then their rates.
        u: The shoulder and elbow torques.
        masses: Of the two links, each centred on its middle.
        lengths: Of the two links.
        inertias: Of each link about its middle. The default is that of uniform rods.
        gravity: The acceleration of gravity.
    """
    shoulder, elbow, shoulder_rate, elbow_rate = x.unbind(-1)
    (mass_1, mass_2), (length_1, length_2) = masses, lengths
    own_1, own_2 = (mass_1 * length_1**2 / 12, mass_2 * length_2**2 / 12) if inertias is None else inertias
    inner, outer = own_1 + (mass_1 / 4 + mass_2) * length_1**2, own_2 + mass_2 * length_2**2 / 4
    coupling = mass_2 * length_1 * length_2 / 2
    # In each link's own angle from the upright, the mass matrix is [[inner, shared], [shared, outer]].
    shared, whirl = coupling * torch.cos(elbow), coupling * torch.sin(elbow)
    weight_1 = (mass_1 / 2 + mass_2) * gravity * length_1 * torch.sin(shoulder)
    weight_2 = mass_2 * gravity * length_2 / 2 * torch.sin(shoulder + elbow)
    torque_1 = u[..., 0] - u[..., 1] + weight_1 + whirl * (shoulder_rate + elbow_rate) ** 2
    torque_2 = u[..., 1] + weight_2 - whirl * shoulder_rate**2
    first, second = accelerations(inner, shared, outer, torque_1, torque_2)
    return torch.stack([shoulder_rate, elbow_rate, first, second - first], dim=-1)


def acrobot(
    x: Tensor,
    u: Tensor,
    *,
    masses: Sequence[float] = (1.0, 1.0),
    lengths: Sequence[float] = (1.0, 1.0),
    inertias: Sequence[float] | None = (1.0, 1.0),
    gravity: float = 9.8,
) -> Tensor:
    """The arm with a motor at the elbow only. The defaults are those of Gymnasium's Acrobot-v1.

    Args:
        x: The shoulder and elbow angles, then their rates.
        u: The elbow torque.
        masses: Of the two links, each centred on its middle.
        lengths: Of the two links.
        inertias: Of each link about its middle, or None for uniform rods.
        gravity: The acceleration of gravity.
    """
    torques = torch.cat([torch.zeros_like(u), u], dim=-1)
    return two_link_arm(x, torques, masses=masses, lengths=lengths, inertias=inertias, gravity=gravity)


def pendubot(
    x: Tensor,
    u: Tensor,
    *,
    masses: Sequence[float] = (1.0, 0.5),
    lengths: Sequence[float] = (0.5, 1.0),
    inertias: Sequence[float] | None = None,
    gravity: float = 9.81,
) -> Tensor:
    """The arm with a motor at the shoulder only.

    Args:
        x: The shoulder and elbow angles, then their rates.
        u: The shoulder torque.
        masses: Of the two links, each centred on its middle.
        lengths: Of the two links.
        inertias: Of each link about its middle. The default is that of uniform rods.
        gravity: The acceleration of gravity.
    """
    torques = torch.cat([u, torch.zeros_like(u)], dim=-1)
    return two_link_arm(x, torques, masses=masses, lengths=lengths, inertias=inertias, gravity=gravity)


def accelerations(
    first: Tensor | float, shared: Tensor, second: float, force_1: Tensor, force_2: Tensor
) -> tuple[Tensor, Tensor]:
    """The solution for the mass matrix [[first, shared], [shared, second]]."""
    acceleration = (force_1 - shared / second * force_2) / (first - shared**2 / second)
    return acceleration, (force_2 - shared * acceleration) / second
