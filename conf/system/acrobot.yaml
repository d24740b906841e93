name: acrobot
description: Two links balanced upright by a motor at the elbow, as in Gymnasium's Acrobot-v1 but stronger
dynamics: ncp_torch.systems.catalogue.acrobot
params:
  masses: [1.0, 1.0]
  lengths: [1.0, 1.0]
  inertias: [1.0, 1.0]
  gravity: 9.8
state_dim: 4
inputs: {lower: [-20], upper: [20]}
equilibrium: {state: [0, 0, 0, 0], input: [0]}
periods: {}
state_names: ["shoulder angle (rad)", "elbow angle (rad)", "shoulder rate (rad/s)", "elbow rate (rad/s)"]
input_names: ["elbow torque (N m)"]
region:
  lower: [-0.02, -0.02, -0.02, -0.02]
  upper: [0.02, 0.02, 0.02, 0.02]
