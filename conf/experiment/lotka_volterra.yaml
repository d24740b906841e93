# @package _global_
# Populations from a twentieth of the equilibrium's to four times it.
defaults:
  - override /system: lotka_volterra

region:
  lower: [0.2, 0.1]
  upper: [16, 8]
rate: 0.01
horizon: 12
epsilon: [0.02, 0.01]
norm:
  order: 2
  weight: [1, 2]
dt: 0.25
