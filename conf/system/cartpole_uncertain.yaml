name: cartpole_uncertain
description: Pole on a cart, with both masses and the pole's length uncertain
dynamics: ncp_torch.systems.catalogue.cartpole_uncertain
params:
  gravity: 9.81
parameters: {lower: [0.9, 0.05, 0.45], upper: [1.1, 0.15, 0.55]}  # cart's mass, pole's mass, half its length
state_dim: 4
inputs: {lower: [-10], upper: [10]}
equilibrium: {state: [0, 0, 0, 0], input: [0]}
periods: {2: 6.283185307179586}
state_names: ["position (m)", "velocity (m/s)", "angle (rad)", "angular rate (rad/s)"]
input_names: ["force (N)"]
region:
  lower: [-1, -1, -0.3, -1]
  upper: [1, 1, 0.3, 1]
