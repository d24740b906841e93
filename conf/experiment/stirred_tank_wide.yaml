# @package _global_
# Steps under the edge of thermal runaway: the hotter the tank, the less reactant it may hold.
defaults:
  - stirred_tank

region:
  lower: null
  upper: null
  boxes:
    - {lower: [0, 250], upper: [1, 351]}
    - {lower: [0, 250], upper: [0.8, 355]}
    - {lower: [0, 250], upper: [0.65, 359]}
    - {lower: [0, 250], upper: [0.45, 367]}
    - {lower: [0, 250], upper: [0.35, 374]}
    - {lower: [0, 250], upper: [0.2, 400]}
    - {lower: [0, 250], upper: [0.1, 430]}
horizon: 2
