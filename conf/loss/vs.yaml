defaults:
  - override /solver@_global_.solver: gd

name: vs
gamma: 0.3
tau: 1.0
