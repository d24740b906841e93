name: pendulum_uncertain
description: A uniform rod whose mass is known to 15% and whose length to 10%
dynamics: ncp_torch.systems.catalogue.pendulum_uncertain
params:
  gravity: 10.0
parameters: {lower: [0.85, 0.9], upper: [1.15, 1.1]}  # mass, length
state_dim: 2
inputs: {lower: [-4], upper: [4]}
equilibrium: {state: [0, 0], input: [0]}
periods: {0: 6.283185307179586}
state_names: ["angle (rad)", "angular rate (rad/s)"]
input_names: ["torque (N m)"]
region:
  lower: [-3.141592653589793, -6]
  upper: [3.141592653589793, 6]
