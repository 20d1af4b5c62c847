defaults:
  - override /solver@_global_.solver: exact

name: rbf
rho: 1.0  # bias penalty; inf is no bias
ridge: 0.0
rank: auto  # full holds the kernel matrix; low, or a number of landmarks, approximates it
width: null  # null is half the median distance between training points
