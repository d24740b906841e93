"""Ready-made dynamics `f(x, u, **parameters)`. conf/system/ gives each its bounds, equilibrium and units."""

from ncp_torch.systems.catalogue.oscillators import duffing, van_der_pol
from ncp_torch.systems.catalogue.pendulums import cartpole, pendulum
from ncp_torch.systems.catalogue.vehicles import path_tracking, quadrotor, unicycle

__all__ = ["cartpole", "duffing", "path_tracking", "pendulum", "quadrotor", "unicycle", "van_der_pol"]
