# @package _global_
# A start far from the path. At a constant speed the rate falls with the distance.
defaults:
  - path_tracking

region:
  lower: [-6000, -10]
  upper: [6000, 10]
rate: 5.0e-5
