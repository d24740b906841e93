name: stirred_tank
description: Exothermic reactor held at its unstable steady state (time in minutes)
dynamics: ncp_torch.systems.catalogue.stirred_tank
params:
  dilution: 1.0
  feed_concentration: 1.0
  feed_temperature: 350.0
  rate_factor: 7.2e+10
  activation: 8750.0
  reaction_heat: 50000.0
  heat_capacity: 239.0
  cooling: 500.0
state_dim: 2
inputs: {lower: [250], upper: [350]}
equilibrium: {state: [0.5000170110093768, 350], input: [300.0017011009377]}
periods: {}
state_names: ["concentration (mol/L)", "temperature (K)"]
input_names: ["coolant temperature (K)"]
region:
  lower: [0.2, 320]
  upper: [0.65, 358]
