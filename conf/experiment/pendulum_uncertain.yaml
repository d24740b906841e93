# @package _global_
# Swing-up of a rod, for every mass and length in a range.
defaults:
  - override /system: pendulum_uncertain

region:
  lower: ["${pi:-1}", -6]
  upper: ["${pi:1}", 6]
feedback: true
