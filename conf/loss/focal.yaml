defaults:
  - override /solver@_global_.solver: gd

name: focal
_target_: tailmargin.training.losses.FocalLoss
gamma: 2.0
