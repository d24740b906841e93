# @package _global_
# The Duffing oscillator.
defaults:
  - override /system: duffing

region:
  lower: [-2, -2]
  upper: [2, 2]
rate: 0.01
horizon: 2
epsilon: 0.05
norm: max
