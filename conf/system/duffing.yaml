name: duffing
description: Damped unit mass on a hardening spring
dynamics: ncp_torch.systems.catalogue.duffing
params:
  damping: 0.3
  stiffness: 1.0
  hardening: 1.0
state_dim: 2
inputs: {lower: [-10], upper: [10]}
equilibrium: {state: [0, 0], input: [0]}
periods: {}
state_names: ["position (m)", "velocity (m/s)"]
input_names: ["force (N)"]
region:
  lower: [-2, -2]
  upper: [2, 2]
