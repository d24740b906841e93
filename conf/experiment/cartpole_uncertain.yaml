# @package _global_
# The cart-pole, from a box about the upright, for all masses and lengths in a range.
defaults:
  - override /system: cartpole_uncertain

region:
  lower: [-1, -1, -0.3, -1]
  upper: [1, 1, 0.3, 1]
feedback: true
