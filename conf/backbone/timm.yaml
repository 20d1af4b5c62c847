defaults:
  - base/network
  - _self_

name: timm
model: tf_efficientnet_lite0
weights: default  # the model's default tag, another tag, or a local file
preprocess: null  # for a local file, the pretrained tag whose preprocessing it needs
lr: 1.0e-2
