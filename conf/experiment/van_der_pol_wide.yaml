# @package _global_
# Far outside the limit cycle, where the flow is stiff. Fast starts overshoot the box, and creep back.
defaults:
  - van_der_pol

region:
  lower: [-10, -80]
  upper: [10, 80]
horizon: 8
dt: 0.2
