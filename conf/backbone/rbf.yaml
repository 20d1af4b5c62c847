defaults:
  - override /solver@_global_.solver: exact

name: rbf
rho: 1.0  # bias penalty; inf is no bias
ridge: 0.0
width: null  # null is half the median distance between training points
