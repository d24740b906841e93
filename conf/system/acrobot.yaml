name: acrobot
description: Two links balanced upright by a motor at the elbow
dynamics: ncp_torch.systems.catalogue.acrobot
params:
  masses: [5.0, 0.2]
  lengths: [0.3, 1.5]
  inertias: null  # uniform rods
  gravity: 9.81
state_dim: 4
inputs: {lower: [-3], upper: [3]}
equilibrium: {state: [0, 0, 0, 0], input: [0]}
periods: {}
state_names: ["inner angle (rad)", "outer angle (rad)", "inner rate (rad/s)", "outer rate (rad/s)"]
input_names: ["elbow torque (N m)"]
region:
  lower: [-0.02, -0.02, -0.02, -0.02]
  upper: [0.02, 0.02, 0.02, 0.02]
