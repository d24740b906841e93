# @package _global_
# Both links upright, on a ball of an LQR norm whose costs keep it nearly aligned with the axes.
defaults:
  - override /system: acrobot

region:
  level: 0.065
rate: 0.05
horizon: 0.2
epsilon: [4.0e-5, 0.00012, 0.00025, 0.0004]
norm:
  state_cost: [5, 0.1, 3, 0.5]
  input_cost: 1
dt: 0.05
gains: true
