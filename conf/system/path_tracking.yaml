name: path_tracking
description: Car following a circle at constant speed
dynamics: ncp_torch.systems.catalogue.path_tracking
params:
  speed: 2.0
  wheelbase: 1.0
  radius: 10.0
state_dim: 2
inputs: {lower: [-0.84], upper: [0.84]}
equilibrium: {state: [0, 0], input: [0.1]}
periods: {}
state_names: ["offset (m)", "heading error (rad)"]
input_names: ["tan of steering angle (1)"]
region:
  lower: [-10, -10]
  upper: [10, 10]
