"""Vehicles on the ground and in the air. Units are SI unless stated."""

from __future__ import annotations

import torch
from torch import Tensor


def unicycle(x: Tensor, u: Tensor) -> Tensor:
    """A wheel that rolls without slipping sideways.

    Args:
        x: The position (two entries) and the heading.
        u: The speed and the rate of turn.
    """
    heading = x[..., 2]
    speed, turn = u.unbind(-1)
    return torch.stack([speed * torch.cos(heading), speed * torch.sin(heading), turn], dim=-1)


def path_tracking(x: Tensor, u: Tensor, *, speed: float = 2.0, wheelbase: float = 1.0, radius: float = 10.0) -> Tensor:
    """A car's errors from a circular path, in the form used to compare neural Lyapunov controllers.

    That form puts `speed * sin(heading)` where the exact geometry has the offset, in the distance to the circle's
    centre. So it has no singularity there, and is a model of a car only near the path.

    Args:
        x: The offset from the path, towards its centre, and the heading error.
        u: The tangent of the steering angle.
        speed: The constant forward speed.
        wheelbase: The distance between the axles.
        radius: The radius of the path.
    """
    heading = x[..., 1]
    sin = torch.sin(heading)
    path_turn = torch.cos(heading) / (radius / speed - sin)
    return torch.stack([speed * sin, speed / wheelbase * u[..., 0] - path_turn], dim=-1)


def quadrotor(
    x: Tensor, u: Tensor, *, mass: float = 1.0, arm: float = 0.2, inertia: float = 0.01, gravity: float = 9.81
) -> Tensor:
    """A rigid body in a vertical plane, lifted by a rotor on each side.

    Args:
        x: The horizontal position, the height and the anticlockwise roll, then their three rates.
        u: The thrusts of the right and the left rotor.
        mass: Its mass.
        arm: From the centre of mass to each rotor.
        inertia: About the centre of mass.
        gravity: The acceleration of gravity.
    """
    _, _, roll, *rates = x.unbind(-1)
    right, left = u.unbind(-1)
    lift = (right + left) / mass
    accelerations = [-lift * torch.sin(roll), lift * torch.cos(roll) - gravity, arm / inertia * (right - left)]
    return torch.stack(rates + accelerations, dim=-1)


def quadrotor_3d(
    x: Tensor,
    u: Tensor,
    *,
    mass: float = 0.486,
    arm: float = 0.225,
    tilt_inertia: float = 0.0049,
    yaw_inertia: float = 0.0088,
    torque_per_thrust: float = 1.1 / 29,
    gravity: float = 9.81,
) -> Tensor:
    """A rigid body in space, lifted by four rotors on a cross. The angles are singular at a pitch of 90 degrees.

    Args:
        x: The position, then roll, pitch and yaw, then the velocity, then the rates about the body's own axes.
        u: The thrusts of the front, left, rear and right rotor, which lie along the body's x, y, -x and -y.
        mass: Its mass.
        arm: From the centre of mass to each rotor.
        tilt_inertia: About either arm.
        yaw_inertia: About the direction of thrust.
        torque_per_thrust: A rotor's drag torque over its thrust. The front and the rear one turn the body left.
        gravity: The acceleration of gravity.
    """
    _, _, _, roll, pitch, yaw, *velocity, p, q, r = x.unbind(-1)
    front, left, rear, right = u.unbind(-1)
    sin_roll, cos_roll, cos_pitch = torch.sin(roll), torch.cos(roll), torch.cos(pitch)
    sin_yaw, cos_yaw = torch.sin(yaw), torch.cos(yaw)
    turn = sin_roll * q + cos_roll * r
    angle_rates = [p + torch.tan(pitch) * turn, cos_roll * q - sin_roll * r, turn / cos_pitch]
    lift, ahead = (front + left + rear + right) / mass, torch.sin(pitch) * cos_roll
    accelerations = [
        lift * (cos_yaw * ahead + sin_yaw * sin_roll),
        lift * (sin_yaw * ahead - cos_yaw * sin_roll),
        lift * (cos_pitch * cos_roll) - gravity,
    ]
    leverage, whirl = arm / tilt_inertia, (yaw_inertia / tilt_inertia - 1) * r
    spin = torque_per_thrust / yaw_inertia * (front - left + rear - right)
    turning = [leverage * (left - right) - whirl * q, leverage * (rear - front) + whirl * p, spin]
    return torch.stack(velocity + angle_rates + accelerations + turning, dim=-1)


def kinematic_bicycle(x: Tensor, u: Tensor, *, wheelbase: float = 1.0) -> Tensor:
    """A car whose wheels do not slip, so that it turns only while it moves.

    Args:
        x: The position of the rear axle (two entries) and the heading.
        u: The speed of the rear axle and the steering angle.
        wheelbase: The distance between the axles.
    """
    speed, steering = u.unbind(-1)
    return unicycle(x, torch.stack([speed, speed * torch.tan(steering) / wheelbase], dim=-1))


def centred_bicycle(x: Tensor, u: Tensor, *, wheelbase: float = 1.0, ahead: float = 0.5) -> Tensor:
    """`kinematic_bicycle`, located by a point between its axles, which swings sideways as the car turns.

    Args:
        x: The position of that point (two entries) and the heading.
        u: The speed of the rear axle and the steering angle.
        wheelbase: The distance between the axles.
        ahead: From the rear axle to the point.
    """
    sin, cos = torch.sin(x[..., 2]), torch.cos(x[..., 2])
    speed, steering = u.unbind(-1)
    turn = speed * torch.tan(steering) / wheelbase
    return torch.stack([speed * cos - ahead * turn * sin, speed * sin + ahead * turn * cos, turn], dim=-1)


def mountain_car(x: Tensor, u: Tensor, *, power: float = 0.0015, gravity: float = 0.0025) -> Tensor:
    """A car too weak to climb hills of height sin(3 x) directly.

    This is the flow behind Gymnasium's MountainCarContinuous-v0, without its walls and speed limit. The unit of time
    is one of its steps.

    Args:
        x: The position and the velocity.
        u: The throttle.
        power: The acceleration at full throttle.
        gravity: The deceleration on the steepest slope.
    """
    position, velocity = x.unbind(-1)
    return torch.stack([velocity, power * u[..., 0] - gravity * torch.cos(3 * position)], dim=-1)
