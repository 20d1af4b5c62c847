# One device. Other arguments of Lightning's Trainer may be set too, except for logger, plugins,
# use_distributed_sampler and num_sanity_val_steps.
accelerator: auto  # The kind of device, such as cpu or gpu.
devices: 1  # The number of devices on each node.
num_nodes: 1  # The number of nodes.
max_epochs: null  # The most epochs. Null is 100 for linear and rbf, 1000 for clip, 200 for resnet32, and else 20.
check_val_every_n_epoch: null  # How often to test. Null is about 30 steps for linear and rbf, else 10 times a run.
gradient_clip_val: null  # The gradient's largest norm. Null is 1 for networks, and 0 turns clipping off.
precision: auto  # Lightning's precision, such as 32-true. auto is mixed for a network where that is faster.
callbacks: null  # Lightning callbacks, as a mapping from any names to mappings with a _target_.
