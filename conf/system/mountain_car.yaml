name: mountain_car
description: Weak car to be parked on the hilltop, as in Gymnasium's MountainCarContinuous-v0
dynamics: ncp_torch.systems.catalogue.mountain_car
params:
  power: 0.0015
  gravity: 0.0025
state_dim: 2
inputs: {lower: [-1], upper: [1]}
equilibrium: {state: [0.5235987755982988, 0], input: [0]}
periods: {}
state_names: ["position (1)", "velocity (1/step)"]
input_names: ["throttle (1)"]
region:
  lower: [-1.2, -0.07]
  upper: [0.9, 0.07]
