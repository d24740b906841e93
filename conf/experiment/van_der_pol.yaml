# @package _global_
# The Van der Pol oscillator, held at its unstable origin.
defaults:
  - override /system: van_der_pol

region:
  lower: [-2, -2]
  upper: [2, 2]
rate: 0.01
horizon: 2
epsilon: 0.05
norm: max
