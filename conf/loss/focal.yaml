defaults:
  - override /solver@_global_.solver: gd

name: focal
gamma: 2.0
