defaults:
  - override /solver@_global_.solver: gd

name: ldam
_target_: tailmargin.training.losses.LDAMLoss
max_margin: 0.5
scale: 30.0
beta: 0.9999
defer: 0.8  # the share of training before the weights switch on
