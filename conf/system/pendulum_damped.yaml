name: pendulum_damped
description: Short inverted pendulum with friction, whose motor can just hold it level
dynamics: ncp_torch.systems.catalogue.pendulum
params:
  mass: 0.15
  length: 0.5
  inertia: 0.0
  damping: 0.1
  gravity: 9.81
state_dim: 2
inputs: {lower: [-0.75], upper: [0.75]}
equilibrium: {state: [0, 0], input: [0]}
periods: {0: 6.283185307179586}
state_names: ["angle (rad)", "angular rate (rad/s)"]
input_names: ["torque (N m)"]
region:
  lower: [-3.141592653589793, -12]
  upper: [3.141592653589793, 12]
