# @package _global_
# The paper's unicycle in its weighted 2-norm. The core is the largest box in the ball of radius 0.01.
defaults:
  - override /system: unicycle

region:
  lower: [-20, -20, "${pi:-1}"]
  upper: [20, 20, "${pi:1}"]
rate: 0.01
horizon: 5
epsilon: [0.005773502691896258, 0.005773502691896258, 0.05773502691896258]
norm:
  order: 2
  weight: [1, 1, 0.1]
