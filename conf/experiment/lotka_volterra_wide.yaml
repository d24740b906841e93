# @package _global_
# Populations from a hundredth of the equilibrium's to twenty times it.
defaults:
  - lotka_volterra

region:
  lower: [0.04, 0.02]
  upper: [80, 40]
horizon: 28
dt: 0.5
