# @package _global_
# A gentle regulator: a fast-turning beam flings the ball outwards.
defaults:
  - ball_and_beam

region:
  level: 0.63
horizon: 0.3
epsilon: [0.0036, 0.01, 0.0035, 0.019]
norm:
  state_cost: [20, 3, 2, 7]
  input_cost: 80
