defaults:
  - base/real
  - _self_
  - override /backbone@_global_.backbone: rbf

name: cifar10
draw: own  # by dataset.seed; published is the training subset of the long-tail literature
