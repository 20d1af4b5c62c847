# @package _global_
# The paper's ten-class fine-tuning.
defaults:
  - override /backbone: clip
  - override /dataset: cifar10

dataset:
  counts: [500, 450, 350, 300, 280, 250, 230, 200, 150, 5]
