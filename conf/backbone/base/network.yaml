# @package backbone
rho: 1.0  # the bias learns at lr/rho; inf is no bias
size: null  # image size; null is the model's own
optimizer: sgd  # or adamw; both follow a cosine schedule
lr: 1.0e-4
momentum: 0.0
weight_decay: 0.0
batch_size: 128  # over all devices
head_only: false
augment: false
workers: 0  # data-loading processes for each device
