# @package _global_
# Both links upright, on a ball of an LQR norm whose costs keep it nearly aligned with the axes.
defaults:
  - override /system: acrobot

region:
  level: 0.008
rate: 0.05
horizon: 0.2
epsilon: [0.0003, 0.001, 0.002, 0.003]
norm:
  state_cost: [5, 0.1, 3, 0.5]
  input_cost: 1
dt: 0.05
gains: true
