name: kinematic_bicycle
description: Car that parks by driving forwards and backwards
dynamics: ncp_torch.systems.catalogue.kinematic_bicycle
params:
  wheelbase: 1.0
state_dim: 3
inputs: {lower: [-1, -0.7], upper: [1, 0.7]}
equilibrium: {state: [0, 0, 0], input: [0, 0]}
periods: {2: 6.283185307179586}
state_names: ["x (m)", "y (m)", "heading (rad)"]
input_names: ["speed (m/s)", "steering angle (rad)"]
region:
  lower: [-2, -2, -3.141592653589793]
  upper: [2, 2, 3.141592653589793]
