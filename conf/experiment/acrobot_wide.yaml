# @package _global_
# The same norm on a larger ball. Longer signals keep its edge from stalling.
defaults:
  - acrobot

region:
  level: 0.115
horizon: 0.4
epsilon: [4.0e-5, 0.00012, 0.00025, 0.0004]
dt: 0.1
max_cells: 1000000
