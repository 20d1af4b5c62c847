name: timm
model: tf_efficientnet_lite0
weights: default  # the model's default tag, another tag, or a local file
size: null  # image size; null is the model's own
