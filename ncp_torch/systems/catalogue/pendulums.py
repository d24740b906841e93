"""Things to be balanced. A pendulum's angle is measured from the upright, and units are SI."""

from __future__ import annotations

import torch
from torch import Tensor

from ncp_torch.systems.catalogue.linkages import accelerations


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


def pendulum_uncertain(x: Tensor, u: Tensor, p: Tensor, *, gravity: float = 10.0) -> Tensor:
    """A uniform rod with a motor at one end, whose mass and length are not known exactly.

    Args:
        x: The angle and its rate.
        u: The motor's torque.
        p: The rod's mass and its whole length.
        gravity: The acceleration of gravity.
    """
    (angle, rate), (mass, length) = x.unbind(-1), p.unbind(-1)
    # About its end, a rod's inertia is m l^2 / 3.
    return torch.stack([rate, 1.5 * gravity / length * torch.sin(angle) + 3 / (mass * length**2) * u[..., 0]], dim=-1)


def pendulum_v1(
    x: Tensor,
    u: Tensor,
    *,
    mass: float = 1.0,
    length: float = 1.0,
    gravity: float = 10.0,
    top_speed: float = 8.0,
    step: float = 0.05,
) -> Tensor:
    """The map of Gymnasium's Pendulum-v1: a uniform rod, moved by one semi-implicit Euler step with a speed limit.

    Args:
        x: The angle and its rate.
        u: The motor's torque.
        mass: The rod's mass.
        length: Its whole length.
        gravity: The acceleration of gravity.
        top_speed: The rate is cut to this.
        step: The time to the next state, which is the system's `dt`.
    """
    angle, rate = x.unbind(-1)
    acceleration = 1.5 * gravity / length * torch.sin(angle) + 3 / (mass * length**2) * u[..., 0]
    rate = torch.clamp(rate + step * acceleration, -top_speed, top_speed)
    return torch.stack([angle + step * rate, rate], dim=-1)


def cartpole(
    x: Tensor,
    u: Tensor,
    *,
    cart_mass: float | Tensor = 1.0,
    pole_mass: float | Tensor = 0.1,
    half_length: float | Tensor = 0.5,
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


def cartpole_uncertain(x: Tensor, u: Tensor, p: Tensor, *, gravity: float = 9.81) -> Tensor:
    """`cartpole`, with masses and a length that are not known exactly.

    Args:
        x: The cart's position and velocity, then the pole's angle and its rate.
        u: The force on the cart.
        p: The mass of the cart, the mass of the pole, and the distance from the hinge to the middle of the pole.
        gravity: The acceleration of gravity.
    """
    cart_mass, pole_mass, half_length = p.unbind(-1)
    return cartpole(x, u, cart_mass=cart_mass, pole_mass=pole_mass, half_length=half_length, gravity=gravity)


def cartpole_point_mass(
    x: Tensor, u: Tensor, *, cart_mass: float = 1.0, bob_mass: float = 0.1, length: float = 1.0, gravity: float = 9.81
) -> Tensor:
    """A bob on a light rod that is hinged on a cart, without friction.

    Args:
        x: The cart's position and the rod's angle, then their rates.
        u: The force on the cart.
        cart_mass: The mass of the cart alone.
        bob_mass: The mass at the rod's tip.
        length: From the hinge to the bob.
        gravity: The acceleration of gravity.
    """
    _, angle, velocity, rate = x.unbind(-1)
    sin, cos = torch.sin(angle), torch.cos(angle)
    push = (u[..., 0] + bob_mass * sin * (length * rate**2 - gravity * cos)) / (cart_mass + bob_mass * sin**2)
    return torch.stack([velocity, rate, push, (gravity * sin - cos * push) / length], dim=-1)


def furuta_pendulum(
    x: Tensor,
    u: Tensor,
    *,
    arm_inertia: float = 0.01,
    arm_length: float = 0.3,
    pole_mass: float = 0.1,
    half_length: float = 0.3,
    gravity: float = 9.81,
) -> Tensor:
    """A thin uniform pole hinged at the tip of an arm that turns about a vertical axis.

    Args:
        x: The angles of the arm and the pole, then their rates. A positive pole angle leans the way the arm turns.
        u: The torque on the arm.
        arm_inertia: Of the arm alone, about its axis.
        arm_length: From the axis to the hinge.
        pole_mass: The mass of the pole.
        half_length: From the hinge to the middle of the pole.
        gravity: The acceleration of gravity.
    """
    _, angle, arm_rate, rate = x.unbind(-1)
    sin, cos = torch.sin(angle), torch.cos(angle)
    pole_inertia, coupling = 4 / 3 * pole_mass * half_length**2, pole_mass * arm_length * half_length
    about_axis = arm_inertia + pole_mass * arm_length**2 + pole_inertia * sin**2
    whirl = pole_inertia * sin * cos * arm_rate
    on_arm = u[..., 0] + coupling * sin * rate**2 - 2 * whirl * rate
    on_pole = pole_mass * gravity * half_length * sin + whirl * arm_rate
    return torch.stack([arm_rate, rate, *accelerations(about_axis, coupling * cos, pole_inertia, on_arm, on_pole)], -1)


def ball_and_beam(
    x: Tensor, u: Tensor, *, ball_mass: float = 0.05, beam_inertia: float = 0.02, gravity: float = 9.81
) -> Tensor:
    """A small solid ball that rolls along a beam, which a motor tilts about its middle.

    Args:
        x: The ball's distance from the pivot and its velocity, then the beam's slope angle and its rate.
        u: The torque on the beam.
        ball_mass: The mass of the ball.
        beam_inertia: Of the beam, about the pivot.
        gravity: The acceleration of gravity.
    """
    position, velocity, angle, rate = x.unbind(-1)
    # Two sevenths of a rolling ball's kinetic energy are in its spin.
    rolling = 5 / 7 * (position * rate**2 - gravity * torch.sin(angle))
    torque = u[..., 0] - ball_mass * position * (2 * velocity * rate + gravity * torch.cos(angle))
    return torch.stack([velocity, rolling, rate, torque / (beam_inertia + ball_mass * position**2)], dim=-1)
