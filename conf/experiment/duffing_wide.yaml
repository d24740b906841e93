# @package _global_
# Swings in which the cubic term rules. The weight makes the region about square in the norm.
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
