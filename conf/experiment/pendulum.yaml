# @package _global_
# The paper's pendulum, close to the fastest rate that its torque allows.
defaults:
  - override /system: pendulum

region:
  lower: ["${pi:-1}", "${pi:-5}"]
  upper: ["${pi:1}", "${pi:5}"]
rate: 0.4
horizon: 1.5
epsilon: 0.01
norm: max
