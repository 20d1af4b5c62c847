defaults:
  - base/network
  - _self_

name: timm
model: tf_efficientnet_lite0
weights: default  # the model's default tag, another tag, or a local file
preprocess: null  # for a local file, the pretrained tag whose preprocessing it needs
crop: true  # as the model's own preprocessing does; false squeezes the whole image in
lr: 1.0e-2
