name: pendulum_gym
description: The uniform rod of Gymnasium's Pendulum-v1, which has to swing up
dynamics: ncp_torch.systems.catalogue.pendulum
params:
  mass: 1.0
  length: 0.5
  inertia: 0.08333333333333333  # 1/12, for a rod of 1 kg and 1 m
  damping: 0.0
  gravity: 10.0
state_dim: 2
inputs: {lower: [-2], upper: [2]}
equilibrium: {state: [0, 0], input: [0]}
periods: {0: 6.283185307179586}
state_names: ["angle (rad)", "angular rate (rad/s)"]
input_names: ["torque (N m)"]
region:
  lower: [-3.141592653589793, -8]
  upper: [3.141592653589793, 8]
