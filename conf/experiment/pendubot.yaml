# @package _global_
# Both links upright, on a ball of an LQR norm whose costs keep it nearly aligned with the axes.
defaults:
  - override /system: pendubot

region:
  level: 0.35
rate: 0.05
horizon: 0.2
epsilon: [0.0002, 4.0e-5, 0.0002, 0.0003]
norm:
  state_cost: [0.1, 300, 0.3, 10]
  input_cost: 0.1
dt: 0.05
gains: true
