# @package _global_
# The quadrotor benchmark on a larger ball, with a core that is narrower in roll.
defaults:
  - quadrotor

region:
  level: 1.1
epsilon: [0.05, 0.05, 0.04, 0.05, 0.05, 0.05]
