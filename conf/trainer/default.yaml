# Any argument of Lightning's Trainer may be set. Null follows the backbone.
accelerator: auto
devices: 1
num_nodes: 1
max_epochs: null  # 100 for linear and rbf, 1000 for clip, 20 for other networks
check_val_every_n_epoch: null  # about 30 steps spaced by ratio for linear and rbf, else 10 times a run
gradient_clip_val: null  # 1 for networks; 0 turns it off
precision: 32-true
