# @package _global_
# The upright cart-pole, on a ball of its LQR norm.
defaults:
  - override /system: cartpole

region:
  level: 0.5
rate: 0.05
horizon: 1
epsilon: 0.02
norm:
  state_cost: 1
  input_cost: 0.1
dt: 0.1
gains: true
