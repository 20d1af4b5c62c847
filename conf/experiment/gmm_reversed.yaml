# @package _global_
# The paper's instance 2: common classes have weaker signals.
dataset:
  signals: [0.5, 0.3, 0.2, 0.1]
