name: ball_and_beam
description: Ball rolling on a tilting beam
dynamics: ncp_torch.systems.catalogue.ball_and_beam
params:
  ball_mass: 0.05
  beam_inertia: 0.02
  gravity: 9.81
state_dim: 4
inputs: {lower: [-1], upper: [1]}
equilibrium: {state: [0, 0, 0, 0], input: [0]}
periods: {}
state_names: ["position (m)", "velocity (m/s)", "beam angle (rad)", "beam rate (rad/s)"]
input_names: ["torque (N m)"]
region:
  lower: [-0.2, -0.2, -0.1, -0.2]
  upper: [0.2, 0.2, 0.1, 0.2]
