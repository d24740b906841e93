# @package _global_
# A regulator that cares little where the cart is, so that it can take its time to bring it back.
defaults:
  - cartpole

region:
  level: 41
horizon: 0.8
epsilon: [0.055, 0.011, 0.002, 0.008]
norm:
  state_cost: [0.04, 0.4, 400, 50]
  input_cost: 15
dt: 0.1
