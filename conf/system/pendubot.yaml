name: pendubot
description: Two links balanced upright by a motor at the shoulder
dynamics: ncp_torch.systems.catalogue.pendubot
params:
  masses: [1.0, 0.3]
  lengths: [0.6, 0.6]
  inertias: null  # uniform rods
  gravity: 9.81
state_dim: 4
inputs: {lower: [-10], upper: [10]}
equilibrium: {state: [0, 0, 0, 0], input: [0]}
periods: {}
state_names: ["inner angle (rad)", "outer angle (rad)", "inner rate (rad/s)", "outer rate (rad/s)"]
input_names: ["shoulder torque (N m)"]
region:
  lower: [-0.05, -0.05, -0.05, -0.05]
  upper: [0.05, 0.05, 0.05, 0.05]
