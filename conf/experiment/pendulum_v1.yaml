# @package _global_
# Swing-up on Gymnasium's own map, at a low cost by its own reward.
defaults:
  - override /system: pendulum_v1

region:
  lower: ["${pi:-1}", -8]
  upper: ["${pi:1}", 8]
cost: ncp_torch.systems.catalogue.costs.pendulum_v1_cost
feedback: true
