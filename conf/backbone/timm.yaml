defaults:
  - base/network
  - _self_

name: timm
model: tf_efficientnet_lite0
weights: default  # the model's default tag, another tag, or a local file
lr: 1.0e-2
