# @package _global_
# The planar quadrotor at hover, on a ball of its LQR norm.
defaults:
  - override /system: quadrotor

region:
  level: 0.6
rate: 0.05
horizon: 0.3
epsilon: 0.05
norm: lqr
dt: 0.05
gains: true
max_seconds: 1200
