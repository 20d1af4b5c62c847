# Fine-tune an image model from timm, or train it from scratch.
defaults:
  - base/network
  - _self_

name: timm
model: tf_efficientnet_lite0  # A timm name.
weights: default  # The model's default tag, another tag, a local file, or none to train from scratch.
preprocess: null  # For a local file, the pretrained tag whose preprocessing it needs.
crop: true  # Whether to crop as the model's own preprocessing does. False squeezes the whole image in.
lr: 1.0e-2
