# @package _global_
# Kelvin beside moles: the norm and the core are scaled per state. The hot, rich corner is close to runaway.
defaults:
  - override /system: stirred_tank

region:
  lower: [0, 280]
  upper: [0.65, 358]
rate: 0.05
horizon: 1.5
epsilon: [0.002, 0.1]
norm:
  order: 2
  weight: [1, 0.02]
dt: 0.025
