"""Ready-made dynamics `f(x, u[, p], **constants)`. conf/system/ gives each its bounds, equilibrium and units."""

from ncp_torch.systems.catalogue.linkages import acrobot, pendubot, two_link_arm
from ncp_torch.systems.catalogue.oscillators import double_integrator, duffing, van_der_pol
from ncp_torch.systems.catalogue.pendulums import (
    ball_and_beam,
    cartpole,
    cartpole_point_mass,
    cartpole_uncertain,
    furuta_pendulum,
    pendulum,
    pendulum_uncertain,
    pendulum_v1,
)
from ncp_torch.systems.catalogue.processes import lotka_volterra, stirred_tank
from ncp_torch.systems.catalogue.vehicles import (
    centred_bicycle,
    kinematic_bicycle,
    mountain_car,
    path_tracking,
    quadrotor,
    quadrotor_3d,
    unicycle,
)

__all__ = [
    "acrobot",
    "ball_and_beam",
    "cartpole",
    "cartpole_point_mass",
    "cartpole_uncertain",
    "centred_bicycle",
    "double_integrator",
    "duffing",
    "furuta_pendulum",
    "kinematic_bicycle",
    "lotka_volterra",
    "mountain_car",
    "path_tracking",
    "pendubot",
    "pendulum",
    "pendulum_uncertain",
    "pendulum_v1",
    "quadrotor",
    "quadrotor_3d",
    "stirred_tank",
    "two_link_arm",
    "unicycle",
    "van_der_pol",
]
