# @package _global_
# The upright pole, on a ball of an LQR norm whose costs keep it nearly aligned with the axes.
defaults:
  - override /system: furuta_pendulum

region:
  level: 0.6
rate: 0.05
horizon: 0.2
epsilon: [0.02, 0.002, 0.02, 0.012]
norm:
  state_cost: [1, 300, 0.01, 3]
  input_cost: 100
dt: 0.05
gains: true
