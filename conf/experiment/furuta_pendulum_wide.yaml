# @package _global_
# A regulator that cares little where the arm is, so that its ball spans several turns of it.
defaults:
  - furuta_pendulum

region:
  level: 13.5
horizon: 0.42
epsilon: [0.02, 0.0005, 0.012, 0.006]
norm:
  state_cost: [0.03, 700, 0.0002, 10]
  input_cost: 110
dt: 0.07
max_cells: 1000000
