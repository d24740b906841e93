# @package _global_
# A short, fast pendulum with friction.
defaults:
  - override /system: pendulum_damped

region:
  lower: ["${pi:-1}", -12]
  upper: ["${pi:1}", 12]
rate: 0.05
horizon: 1.5
epsilon: 0.01
norm: max
