name: double_integrator
description: Free mass pushed along a line
dynamics: ncp_torch.systems.catalogue.double_integrator
params:
  mass: 1.0
state_dim: 2
inputs: {lower: [-1], upper: [1]}
equilibrium: {state: [0, 0], input: [0]}
periods: {}
state_names: ["position (m)", "velocity (m/s)"]
input_names: ["force (N)"]
region:
  lower: [-10, -5]
  upper: [10, 5]
