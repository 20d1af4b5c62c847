# @package _global_
# The paper's RBF kernel on CLIP features.
defaults:
  - override /encoder: clip
  - override /dataset: cifar10

backbone:
  width: 6.0
