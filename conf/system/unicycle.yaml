name: unicycle
description: Wheeled robot that drives forwards only and turns on the spot
dynamics: ncp_torch.systems.catalogue.unicycle
params: {}
state_dim: 3
inputs: {lower: [0, -1], upper: [1, 1]}
equilibrium: {state: [0, 0, 0], input: [0, 0]}
periods: {2: 6.283185307179586}
state_names: ["x (m)", "y (m)", "heading (rad)"]
input_names: ["speed (m/s)", "turn rate (rad/s)"]
region:
  lower: [-20, -20, -3.141592653589793]
  upper: [20, 20, 3.141592653589793]
