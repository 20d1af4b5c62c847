# @package _global_
# The paper's instance 4: common classes have stronger signals.
dataset:
  signals: [0.5, 0.7, 0.9, 1.1]
