# @package backbone
rho: 1.0  # the bias learns at lr/rho; inf is no bias
size: null  # image size; null is the model's own
optimizer: sgd  # or adamw; both follow a cosine schedule
lr: 1.0e-4
head_lr: null  # null is lr
momentum: 0.0
weight_decay: 0.0
batch_size: 128  # over all devices
head: default  # where it starts: default (zeros, or CLIP's prompts), class_means, or exact (the frozen margin solution)
ridge: 0.0  # of an exact head
cosine_scale: null  # a number makes the logits that many times the cosines
refit: null  # worst_class_error, minimax, balanced_error or macro_f1: solve the head for it after training
adapter: none  # lora trains only adapters and the head
adapter_rank: 8
head_only: false
augment: false  # shift and mirror images
workers: 0  # data-loading processes for each device
