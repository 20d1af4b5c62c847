defaults:
  - base/real
  - _self_
  - override /backbone@_global_.backbone: rbf

name: cifar_lt
n_max: 500  # 5000 is the usual CIFAR-10-LT
draw: own  # by dataset.seed; published is the training subset of the long-tail literature
