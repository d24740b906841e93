# @package _global_
# Swing-up of Gymnasium's pendulum. A knot lasts one of its 0.05 s steps.
defaults:
  - override /system: pendulum_gym

region:
  lower: ["${pi:-1}", -8]
  upper: ["${pi:1}", 8]
rate: 0.01
horizon: 3
epsilon: 0.05
norm: max
dt: 0.05
