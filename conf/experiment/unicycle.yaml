# @package _global_
# The paper's unicycle in the max norm.
defaults:
  - override /system: unicycle

region:
  lower: [-20, -20, "${pi:-1}"]
  upper: [20, 20, "${pi:1}"]
rate: 0.01
horizon: 5
epsilon: 0.01
norm: max
