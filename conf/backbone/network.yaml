defaults:
  - base/network
  - _self_

name: network
network:
  _target_: null  # your function or class, which builds a module from RGB images to features; add its arguments with +
lr: 1.0e-2
