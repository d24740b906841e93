# @package _global_
# The same region with less torque, so that some cells need a chain of signals.
defaults:
  - override /system: pendulum_weak

region:
  lower: ["${pi:-1}", "${pi:-5}"]
  upper: ["${pi:1}", "${pi:5}"]
rate: 0.05
horizon: 1.5
epsilon: 0.01
norm: max
