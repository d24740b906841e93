# @package _global_
# A regulator that spares the weak elbow motor.
defaults:
  - two_link_arm

region:
  level: 1.03
horizon: 0.28
epsilon: [0.007, 0.008, 0.06, 0.1]
norm:
  state_cost: [4, 1, 0.5, 0.8]
  input_cost: [0.02, 0.16]
dt: 0.04
max_cells: 1000000
