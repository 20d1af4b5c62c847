# @package _global_
# The paper's four-class fine-tuning.
defaults:
  - override /backbone: clip
  - override /dataset: cifar10

dataset:
  classes: [airplane, cat, deer, horse]
  counts: [1000, 500, 300, 5]
