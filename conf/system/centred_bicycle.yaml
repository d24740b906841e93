name: centred_bicycle
description: Car that is located by the point halfway between its axles
dynamics: ncp_torch.systems.catalogue.centred_bicycle
params:
  wheelbase: 1.0
  ahead: 0.5
state_dim: 3
inputs: {lower: [-0.9, -0.9], upper: [0.9, 0.9]}
equilibrium: {state: [0, 0, 0], input: [0, 0]}
periods: {2: 6.283185307179586}
state_names: ["x (m)", "y (m)", "heading (rad)"]
input_names: ["speed (m/s)", "steering angle (rad)"]
region:
  lower: [-2, -2, -3.141592653589793]
  upper: [2, 2, 3.141592653589793]
