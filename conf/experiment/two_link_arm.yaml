# @package _global_
# Both links upright, on a ball of the LQR norm.
defaults:
  - override /system: two_link_arm

region:
  level: 0.6
rate: 0.05
horizon: 0.12
epsilon: [0.008, 0.008, 0.06, 0.1]
norm:
  state_cost: [1, 1, 0.3, 0.3]
  input_cost: [0.001, 0.003]
dt: 0.03
gains: true
