defaults:
  - override /solver@_global_.solver: gd

name: weighted
beta: 0.9999
