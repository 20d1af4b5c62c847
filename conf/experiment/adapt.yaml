# @package _global_
# The recommended fine-tuning for the worst class: train adapters, then solve the head exactly on their features.
defaults:
  - override /backbone: hf
  - override /loss: balanced_softmax

backbone:
  adapter: lora
  head: class_means
  cosine_scale: 25.0
  refit: worst_class_error
  optimizer: adamw
  lr: 2.0e-3
  batch_size: 128
  augment: true

trainer:
  max_epochs: 10
