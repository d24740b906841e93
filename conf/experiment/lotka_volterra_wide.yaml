# @package _global_
# Populations from a hundredth of the equilibrium's to fifteen times it.
defaults:
  - lotka_volterra

region:
  lower: [0.04, 0.02]
  upper: [60, 30]
horizon: 20
dt: 0.5
