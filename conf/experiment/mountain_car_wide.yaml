# @package _global_
# Twelve valleys, at nearly twice Gymnasium's top speed. Gains keep a cell together as it crosses a hilltop.
defaults:
  - mountain_car

region:
  lower: [-12, -0.125]
  upper: [13, 0.125]
horizon: 420
norm:
  weight: [1, 40]
dt: 6
gains: true
