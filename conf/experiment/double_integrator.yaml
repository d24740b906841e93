# @package _global_
# A free mass. From the top speed it needs 10 s and 50 m to stop.
defaults:
  - override /system: double_integrator

region:
  lower: [-100, -10]
  upper: [100, 10]
rate: 0.005
horizon: 40
epsilon: [0.1, 0.1]
norm:
  order: 2
  weight: [1, 5]
dt: 1
