# @package _global_
# The same norm on a larger ball. Longer signals keep its edge from stalling.
defaults:
  - acrobot

region:
  level: 0.115
horizon: 0.4
dt: 0.1
max_cells: 1000000
