# @package _global_
# The standard protocol of the long-tail literature (Cao et al. 2019), with any loss. loss=ldam is LDAM-DRW.
defaults:
  - base/whole_cifar
  - override /backbone: resnet32
  - override /dataset: cifar_lt
  - override /loss: ce

backbone:
  head: random
  optimizer: sgd
  lr: 0.1
  momentum: 0.9
  weight_decay: 2.0e-4
  decay_bias: true
  scheduler: step
  warmup_epochs: 5
  milestones: [0.8, 0.9]
  step_factor: 0.01
  batch_size: 128
  augment: true
  normalise_weights: true
  relative_counts: true

trainer:
  max_epochs: 200
  gradient_clip_val: 0
