# @package backbone
# The keys of every network.
size: null  # The side of the images that the model sees. Null is its own.
start: null  # A finished run of the same network and data to start from, or a sweep with one for each seed.
batch_norm: auto  # train, frozen, or auto to train the statistics of layers that have none yet.
dropout: auto  # Whether dropout is on in training. auto is true unless the weights are pretrained or frozen.
adapter: none  # none, or lora to train only adapters and the head.
adapter_rank: 8  # The rank of the adapters.
head_only: false  # Whether to train only the head.

# Where the head starts: default (zeros, CLIP's prompts, or that of start), random, class_means, or exact.
# random is He's initialisation, and class_means points at each class's mean.
head: default
rho: 1.0  # The bias learns at lr/rho. Infinity is no bias.
ridge: 0.0  # The ridge of an exact head, which is the margin solution.
cosine_scale: null  # A number makes the logits that many times the cosines.
lws: false  # Whether the head learns only a scale for each class's weights.
tau_norm: null  # After training, divide each class's weights by their length to this power, and drop the bias.
refit: null  # Solve the head again after training, for worst_class_error, minimax, balanced_error or macro_f1.

optimizer: sgd  # sgd, adamw, or a mapping with a _target_.
lr: 1.0e-4  # The learning rate.
head_lr: null  # The head's learning rate. Null is lr.
momentum: 0.0  # The optimizer's momentum, if it has one.
weight_decay: 0.0  # The optimizer's weight decay.
decay_bias: false  # Whether the head's bias decays too.
sam: 0.0  # The radius of sharpness-aware minimisation, such as 0.05. It is off at 0.
scheduler: cosine  # cosine, step, constant, or a mapping with a _target_.
warmup_epochs: 0.0  # Over so many epochs, the rates rise evenly to the scheduler's.
milestones: [0.8, 0.9]  # The shares of the training at which the step scheduler lowers the rates.
step_factor: 0.1  # What it multiplies them by at each.

sampler: random  # random, balanced (all classes alike), sqrt (by the root of their sizes), or a mapping with a _target_.
batch_size: 128  # The size of a batch over all devices.
augment: false  # false, true (shift and mirror), resized_crop, rand, or a mapping with a _target_.
# Mixup's alpha, such as 1. It is off at 0. Each image is mixed with another of its batch, and the loss is that of both
# labels, by their shares.
mixup: 0.0
workers: null  # The number of threads that decode large images for each device. Null is one for each of its cores.
compile: auto  # Whether to use torch.compile. auto does for a long run on one CUDA GPU.

drw: null  # The share of the training after which class-balanced weights switch on, such as 0.8.
drw_beta: 0.9999  # How near those weights come to 1/n, from 0 for equal weights to just below 1.
normalise_weights: false  # Whether a batch's loss is divided by its class weights, as torch's is, or by its size.
relative_counts: false  # Whether ma and cdt take the class sizes over the largest, whose logits then keep their scale.
