"""Two links in a vertical plane, with a motor at one joint or at both. Units are SI.

Each link's angle is measured from the upright. With the elbow's own angle as a state, the LQR balls of these systems
would be far more oblique to the axes, and so need far more cells.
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
        x: The angles of the inner and the outer link, then their rates.
        u: The shoulder and elbow torques.
        masses: Of the two links, each centred on its middle.
        lengths: Of the two links.
        inertias: Of each link about its middle. The default is that of uniform rods.
        gravity: The acceleration of gravity.
    """
    angle_1, angle_2, rate_1, rate_2 = x.unbind(-1)
    (mass_1, mass_2), (length_1, length_2) = masses, lengths
    own_1, own_2 = (mass_1 * length_1**2 / 12, mass_2 * length_2**2 / 12) if inertias is None else inertias
    inner, outer = own_1 + (mass_1 / 4 + mass_2) * length_1**2, own_2 + mass_2 * length_2**2 / 4
    coupling = mass_2 * length_1 * length_2 / 2
    shared, whirl = coupling * torch.cos(angle_2 - angle_1), coupling * torch.sin(angle_2 - angle_1)
    weight_1 = (mass_1 / 2 + mass_2) * gravity * length_1 * torch.sin(angle_1)
    weight_2 = mass_2 * gravity * length_2 / 2 * torch.sin(angle_2)
    torque_1 = u[..., 0] - u[..., 1] + weight_1 + whirl * rate_2**2
    torque_2 = u[..., 1] + weight_2 - whirl * rate_1**2
    return torch.stack([rate_1, rate_2, *accelerations(inner, shared, outer, torque_1, torque_2)], dim=-1)


def acrobot(
    x: Tensor,
    u: Tensor,
    *,
    masses: Sequence[float] = (5.0, 0.2),
    lengths: Sequence[float] = (0.3, 1.5),
    inertias: Sequence[float] | None = None,
    gravity: float = 9.81,
) -> Tensor:
    """The arm with a motor at the elbow only.

    Args:
        x: The angles of the inner and the outer link, then their rates.
        u: The elbow torque.
        masses: Of the two links, each centred on its middle.
        lengths: Of the two links.
        inertias: Of each link about its middle. The default is that of uniform rods.
        gravity: The acceleration of gravity.
    """
    torques = torch.cat([torch.zeros_like(u), u], dim=-1)
    return two_link_arm(x, torques, masses=masses, lengths=lengths, inertias=inertias, gravity=gravity)


def pendubot(
    x: Tensor,
    u: Tensor,
    *,
    masses: Sequence[float] = (1.0, 0.3),
    lengths: Sequence[float] = (0.6, 0.6),
    inertias: Sequence[float] | None = None,
    gravity: float = 9.81,
) -> Tensor:
    """The arm with a motor at the shoulder only.

    Args:
        x: The angles of the inner and the outer link, then their rates.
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
