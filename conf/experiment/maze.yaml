# @package _global_
# A car, from anywhere in the maze of SCOTS's vehicle example to a bay in its corner.
defaults:
  - override /system: centred_bicycle

system:
  equilibrium: {state: [9.25, 0.25, 0], input: [0, 0]}
region:
  lower: [0, 0, "${pi:-1}"]
  upper: [10, 10, "${pi:1}"]
target:
  lower: [9, 0, -.inf]
  upper: [9.5, 0.5, .inf]
keep_in:
  lower: [0, 0, -.inf]
  upper: [10, 10, .inf]
avoid:
  - {lower: [1, 0, -.inf], upper: [1.2, 9, .inf]}
  - {lower: [2.2, 0, -.inf], upper: [2.4, 5, .inf]}
  - {lower: [2.2, 6, -.inf], upper: [2.4, 10, .inf]}
  - {lower: [3.4, 0, -.inf], upper: [3.6, 9, .inf]}
  - {lower: [4.6, 1, -.inf], upper: [4.8, 10, .inf]}
  - {lower: [5.8, 0, -.inf], upper: [6, 6, .inf]}
  - {lower: [5.8, 7, -.inf], upper: [6, 10, .inf]}
  - {lower: [7, 1, -.inf], upper: [7.2, 10, .inf]}
  - {lower: [8.2, 0, -.inf], upper: [8.4, 8.5, .inf]}
  - {lower: [8.4, 8.3, -.inf], upper: [9.3, 8.5, .inf]}
  - {lower: [9.3, 7.1, -.inf], upper: [10, 7.3, .inf]}
  - {lower: [8.4, 5.9, -.inf], upper: [9.3, 6.1, .inf]}
  - {lower: [9.3, 4.7, -.inf], upper: [10, 4.9, .inf]}
  - {lower: [8.4, 3.5, -.inf], upper: [9.3, 3.7, .inf]}
  - {lower: [9.3, 2.3, -.inf], upper: [10, 2.5, .inf]}
feedback: true
