name: van_der_pol
description: Self-excited oscillator, to be held inside its limit cycle
dynamics: ncp_torch.systems.catalogue.van_der_pol
params:
  mu: 1.0
state_dim: 2
inputs: {lower: [-5], upper: [5]}
equilibrium: {state: [0, 0], input: [0]}
periods: {}
state_names: ["position (m)", "velocity (m/s)"]
input_names: ["force (N)"]
region:
  lower: [-2, -2]
  upper: [2, 2]
