# @package _global_
# LIFT (Shi et al. 2024) with LoRA: the baseline for experiment=adapt.
defaults:
  - override /backbone: hf
  - override /loss: balanced_softmax

backbone:
  adapter: lora
  head: class_means
  cosine_scale: 25.0
  optimizer: sgd
  lr: 0.01
  momentum: 0.9
  weight_decay: 5.0e-4
  batch_size: 128
  augment: true

trainer:
  max_epochs: 10
  gradient_clip_val: 0
