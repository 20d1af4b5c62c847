defaults:
  - override /solver@_global_.solver: gd

name: torch
_target_: null  # your torch.nn.Module, which returns one loss for each example; add its arguments with +
