# @package _global_
# A vehicle that follows a circle.
defaults:
  - override /system: path_tracking

region:
  lower: [-10, -10]
  upper: [10, 10]
rate: 0.02
horizon: 5
epsilon: 0.01
norm: max
