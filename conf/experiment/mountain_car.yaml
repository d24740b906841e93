# @package _global_
# Gymnasium's whole state space, and the far slope. Time is counted in its steps.
defaults:
  - override /system: mountain_car

region:
  lower: [-1.2, -0.07]
  upper: [0.9, 0.07]
rate: 0.0001
horizon: 150
epsilon: [0.005, 0.0004]
norm:
  order: 2
  weight: [1, 15]
dt: 3
