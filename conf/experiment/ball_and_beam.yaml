# @package _global_
# The ball at the pivot, on a ball of the LQR norm.
defaults:
  - override /system: ball_and_beam

region:
  level: 0.5
rate: 0.05
horizon: 0.6
epsilon: [0.008, 0.01, 0.005, 0.07]
norm:
  state_cost: [1, 1, 3, 1]
  input_cost: 1
dt: 0.05
gains: true
