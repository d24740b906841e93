# @package _global_
# Swing-up of the cart-pole, from every angle, on a track 3 m long.
defaults:
  - override /system: cartpole

system:
  periods: {2: 6.283185307179586}
region:
  lower: [-0.5, -0.5, "${pi:-1}", -2]
  upper: [0.5, 0.5, "${pi:1}", 2]
keep_in:
  lower: [-1.5, -.inf, -.inf, -.inf]
  upper: [1.5, .inf, .inf, .inf]
feedback: true
