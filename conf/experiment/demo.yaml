# @package _global_
# Quick and offline: what scripts/demo sweeps.
defaults:
  - override /solver: exact

logger:
  mode: offline
