# @package _global_
# The widest span of speeds that this core allows. The rate is about half of what full braking gives at the top speed.
defaults:
  - pendulum

region:
  lower: ["${pi:-1}", -1.0e+7]
  upper: ["${pi:1}", 1.0e+7]
rate: 2.0e-7
horizon: 12
dt: 0.4
