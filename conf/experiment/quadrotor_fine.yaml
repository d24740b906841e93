# @package _global_
# The quadrotor benchmark with a core that is under a tenth of the region in roll too.
defaults:
  - quadrotor

epsilon: [0.05, 0.05, 0.04, 0.05, 0.05, 0.05]
