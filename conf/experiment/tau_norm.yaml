# @package _global_
# Tau-normalisation (Kang et al. 2020): the head of the run backbone.start, with its weights' lengths evened out.
defaults:
  - base/second_stage
  - override /backbone: resnet32
  - override /dataset: cifar_lt
  - override /loss: ce

backbone:
  tau_norm: 1.0

trainer:
  max_epochs: 0
