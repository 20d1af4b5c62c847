# @package _global_
# What the second stages of Kang et al. (2020) share. They keep the body of a finished run, and change its head.
defaults:
  - whole_cifar

backbone:
  start: ""  # It must be given.
  head: default
  head_only: true
  batch_norm: frozen
  sampler: balanced
  optimizer: sgd
  lr: 0.1
  momentum: 0.9
  weight_decay: 2.0e-4
  augment: true

trainer:
  max_epochs: 10
  gradient_clip_val: 0
