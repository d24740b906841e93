name: pendulum_v1
description: Gymnasium's Pendulum-v1 as the map that it is, with its speed limit
dynamics: ncp_torch.systems.catalogue.pendulum_v1
params:
  mass: 1.0
  length: 1.0
  gravity: 10.0
  top_speed: 8.0
  step: ${system.dt}
dt: 0.05
state_dim: 2
inputs: {lower: [-2], upper: [2]}
equilibrium: {state: [0, 0], input: [0]}
periods: {0: 6.283185307179586}
state_names: ["angle (rad)", "angular rate (rad/s)"]
input_names: ["torque (N m)"]
region:
  lower: [-3.141592653589793, -8]
  upper: [3.141592653589793, 8]
