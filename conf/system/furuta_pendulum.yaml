name: furuta_pendulum
description: Pole balanced on the tip of a turning arm
dynamics: ncp_torch.systems.catalogue.furuta_pendulum
params:
  arm_inertia: 0.01
  arm_length: 0.3
  pole_mass: 0.1
  half_length: 0.3
  gravity: 9.81
state_dim: 4
inputs: {lower: [-1], upper: [1]}
equilibrium: {state: [0, 0, 0, 0], input: [0]}
periods: {}
state_names: ["arm angle (rad)", "pole angle (rad)", "arm rate (rad/s)", "pole rate (rad/s)"]
input_names: ["torque (N m)"]
region:
  lower: [-0.2, -0.05, -0.2, -0.2]
  upper: [0.2, 0.05, 0.2, 0.2]
