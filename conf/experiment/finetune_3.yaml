# @package _global_
# The paper's three-class fine-tuning.
defaults:
  - override /backbone: clip
  - override /dataset: cifar10

dataset:
  classes: [airplane, cat, horse]
  counts: [1000, 500, 5]
