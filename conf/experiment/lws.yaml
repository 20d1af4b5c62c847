# @package _global_
# Learnable weight scaling (Kang et al. 2020): a scale for each class of the run backbone.start's head.
defaults:
  - base/second_stage
  - override /backbone: resnet32
  - override /dataset: cifar_lt
  - override /loss: ce

backbone:
  lws: true
