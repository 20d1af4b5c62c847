# A linear model on the encoder's features.
name: linear
rho: .inf  # The penalty on the bias. Infinity is no bias.
ridge: 0.0  # What is added to the kernel's diagonal in training. Above 0, any data can be fitted.
weight_decay: 0.0  # Under solver=gd, half of this times the predictor's squared norm is added to the mean loss.
rank: auto  # full holds the kernel matrix, low solves on the features just as exactly, and auto chooses by size.
