name: two_link_arm
description: Arm with two motors, held upright
dynamics: ncp_torch.systems.catalogue.two_link_arm
params:
  masses: [1.0, 1.0]
  lengths: [0.5, 0.5]
  inertias: null  # uniform rods
  gravity: 9.81
state_dim: 4
inputs: {lower: [-30, -10], upper: [30, 10]}
equilibrium: {state: [0, 0, 0, 0], input: [0, 0]}
periods: {}
state_names: ["inner angle (rad)", "outer angle (rad)", "inner rate (rad/s)", "outer rate (rad/s)"]
input_names: ["shoulder torque (N m)", "elbow torque (N m)"]
region:
  lower: [-0.5, -0.5, -1, -1]
  upper: [0.5, 0.5, 1, 1]
