name: quadrotor
description: Planar quadrotor at hover
dynamics: ncp_torch.systems.catalogue.quadrotor
params:
  mass: 1.0
  arm: 0.2
  inertia: 0.01
  gravity: 9.81
state_dim: 6
inputs: {lower: [0, 0], upper: [9.81, 9.81]}
equilibrium: {state: [0, 0, 0, 0, 0, 0], input: [4.905, 4.905]}
periods: {}
state_names: ["x (m)", "height (m)", "roll (rad)", "x velocity (m/s)", "climb rate (m/s)", "roll rate (rad/s)"]
input_names: ["right thrust (N)", "left thrust (N)"]
region:
  lower: [-0.2, -0.2, -0.1, -0.2, -0.2, -0.5]
  upper: [0.2, 0.2, 0.1, 0.2, 0.2, 0.5]
