# @package _global_
# Populations from an eighth of the equilibrium's to three times it.
defaults:
  - override /system: lotka_volterra

region:
  lower: [0.5, 0.25]
  upper: [12, 6]
rate: 0.01
horizon: 10
epsilon: [0.02, 0.01]
norm:
  order: 2
  weight: [1, 2]
dt: 0.25
