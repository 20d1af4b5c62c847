defaults:
  - override /solver@_global_.solver: gd

name: balanced_softmax
_target_: tailmargin.training.losses.BalancedSoftmaxLoss
tau: 1.0
