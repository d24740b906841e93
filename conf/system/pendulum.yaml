name: pendulum
description: Inverted pendulum with a strong motor
dynamics: ncp_torch.systems.catalogue.pendulum
params:
  mass: 0.1
  length: 10.0
  inertia: 0.0
  damping: 0.0
  gravity: 9.81
state_dim: 2
inputs: {lower: [-50], upper: [50]}
equilibrium: {state: [0, 0], input: [0]}
periods: {0: 6.283185307179586}
state_names: ["angle (rad)", "angular rate (rad/s)"]
input_names: ["torque (N m)"]
region:
  lower: [-3.141592653589793, -15.707963267948966]
  upper: [3.141592653589793, 15.707963267948966]
