defaults:
  - override /solver@_global_.solver: gd

name: weighted
_target_: tailmargin.training.losses.WeightedLoss
beta: 0.9999
