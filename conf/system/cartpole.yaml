name: cartpole
description: Pole balanced on a cart
dynamics: ncp_torch.systems.catalogue.cartpole
params:
  cart_mass: 1.0
  pole_mass: 0.1
  half_length: 0.5
  gravity: 9.81
state_dim: 4
inputs: {lower: [-10], upper: [10]}
equilibrium: {state: [0, 0, 0, 0], input: [0]}
periods: {}
state_names: ["position (m)", "velocity (m/s)", "angle (rad)", "angular rate (rad/s)"]
input_names: ["force (N)"]
region:
  lower: [-0.2, -0.2, -0.05, -0.2]
  upper: [0.2, 0.2, 0.05, 0.2]
