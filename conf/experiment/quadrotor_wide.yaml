# @package _global_
# A regulator that turns slowly, so that its ball holds large rolls and long flights.
defaults:
  - quadrotor

region:
  level: 16
horizon: 0.7
epsilon: [0.1, 0.17, 0.011, 0.08, 0.1, 0.14]
norm:
  state_cost: [0.17, 0.1, 2, 1.4, 0.2, 40]
  input_cost: 1.5
dt: 0.1
max_cells: 1000000
