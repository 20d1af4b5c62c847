# @package _global_
# The paper's instance 1: equal signals.
dataset:
  signals: [0.5, 0.5, 0.5, 0.5]
