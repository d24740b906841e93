# @package _global_
# The planar quadrotor, over a wall, between floor and ceiling.
defaults:
  - override /system: quadrotor

system:
  periods: {2: 6.283185307179586}
region:
  lower: [-4.5, -0.5, -0.2, -0.5, -0.5, -0.5]
  upper: [-3.5, 0.5, 0.2, 0.5, 0.5, 0.5]
keep_in:
  lower: [-6, -1, -1, -.inf, -.inf, -.inf]
  upper: [1, 3, 1, .inf, .inf, .inf]
avoid:
  - lower: [-2.25, -.inf, -.inf, -.inf, -.inf, -.inf]
    upper: [-1.75, 1.5, .inf, .inf, .inf, .inf]
feedback: true
