# @package _global_
# The upright pole, on a ball of an LQR norm whose costs keep it nearly aligned with the axes.
defaults:
  - override /system: furuta_pendulum

region:
  level: 2.4
rate: 0.05
horizon: 0.2
epsilon: [0.007, 0.0007, 0.007, 0.004]
norm:
  state_cost: [1, 300, 0.01, 3]
  input_cost: 100
dt: 0.05
gains: true
