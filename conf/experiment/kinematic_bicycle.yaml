# @package _global_
# Parking from any heading. Near the goal a sideways error takes a shuffle back and forth.
defaults:
  - override /system: kinematic_bicycle

region:
  lower: [-20, -20, "${pi:-1}"]
  upper: [20, 20, "${pi:1}"]
rate: 0.01
horizon: 8
epsilon: 0.05
norm: max
dt: 0.25
