# @package _global_
# A gentler regulator, whose ball can be larger before the torque saturates.
defaults:
  - pendubot

region:
  level: 0.58
horizon: 0.24
epsilon: [0.0006, 0.00015, 0.002, 0.0023]
norm:
  state_cost: [0.0015, 800, 0.5, 50]
  input_cost: 1.6
dt: 0.03
max_cells: 1000000
