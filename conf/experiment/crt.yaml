# @package _global_
# Classifier re-training (Kang et al. 2020): a new head on the run backbone.start, from balanced batches.
defaults:
  - base/second_stage
  - override /backbone: resnet32
  - override /dataset: cifar_lt
  - override /loss: ce

backbone:
  head: random
