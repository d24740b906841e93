# @package _global_
# The upright cart-pole, on a ball of its LQR norm. Short signals and knots keep the offset small.
defaults:
  - override /system: cartpole

region:
  level: 0.5
rate: 0.05
horizon: 0.3
epsilon: 0.02
norm:
  state_cost: 1
  input_cost: 0.1
dt: 0.025
gains: true
