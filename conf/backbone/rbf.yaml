# An RBF kernel on the encoder's features.
defaults:
  - override /solver@_global_.solver: exact

name: rbf
rho: 1.0  # The penalty on the bias. Infinity is no bias.
ridge: 0.0  # What is added to the kernel's diagonal in training. Above 0, any data can be fitted.
weight_decay: 0.0  # Under solver=gd, half of this times the predictor's squared norm is added to the mean loss.
rank: auto  # full holds the kernel matrix, low or a number of landmarks approximates it, and auto chooses by size.
width: null  # The kernel's width. Null is half the median distance between training points.
