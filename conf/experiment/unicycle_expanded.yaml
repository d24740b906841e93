# @package _global_
# The unicycle's region with y up to 25: pass the policy of experiment=unicycle to `expand`.
defaults:
  - override /system: unicycle

region:
  lower: [-20, -20, "${pi:-1}"]
  upper: [20, 25, "${pi:1}"]
rate: 0.01
horizon: 5
epsilon: 0.01
norm: max
