# @package _global_
# The widest span of positions that this core allows. Gains let a few cells cover it.
defaults:
  - double_integrator

region:
  lower: [-1.0e+8, -10000]
  upper: [1.0e+8, 10000]
rate: 2.0e-6
horizon: 30000
norm:
  weight: [1, 300]
dt: 100
gains: true
