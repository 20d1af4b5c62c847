# Train the ResNet-32 of the long-tail literature from scratch.
# Its widths are 16, 32 and 64, and its shortcuts pad with zeros.
defaults:
  - base/network
  - _self_

name: resnet32
head: random
lr: 0.1
momentum: 0.9
weight_decay: 2.0e-4
augment: true
relative_counts: true
