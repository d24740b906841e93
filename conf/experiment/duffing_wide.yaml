# @package _global_
# Swings in which the cubic term rules. The norm weighs the position by about their frequency.
defaults:
  - duffing

region:
  lower: [-35, -600]
  upper: [35, 600]
rate: 0.005
horizon: 1.5
epsilon: [0.005, 0.05]
norm:
  order: 2
  weight: [17, 1]
dt: 0.05
