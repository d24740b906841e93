name: lotka_volterra
description: Prey and predators, steadied by harvesting the predators (time in years)
dynamics: ncp_torch.systems.catalogue.lotka_volterra
params:
  birth: 1.0
  predation: 0.5
  conversion: 0.25
  death: 0.5
state_dim: 2
inputs: {lower: [0], upper: [1]}
equilibrium: {state: [4, 2], input: [0.5]}
periods: {}
state_names: ["prey (thousands)", "predators (thousands)"]
input_names: ["harvest rate (1/year)"]
region:
  lower: [1, 0.5]
  upper: [8, 4]
