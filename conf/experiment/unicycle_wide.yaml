# @package _global_
# A larger square. At a bounded speed the rate falls with the distance, and signals have to last longer.
defaults:
  - unicycle

region:
  lower: [-1000, -1000, "${pi:-1}"]
  upper: [1000, 1000, "${pi:1}"]
rate: 0.0002
horizon: 60
dt: 1.5
