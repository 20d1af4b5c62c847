# Features of your own, such as embeddings.
defaults:
  - base/real
  - _self_
  - override /backbone@_global_.backbone: rbf

name: features
path: null  # An .npz file with X_train, y_train, X_test, y_test and optionally class_names.
test_share: null  # Without X_test, the share of each class to hold out.
standardise: auto  # Whether to give each column a mean of 0 and a deviation of 1. auto does if their units differ.
group: null  # none turns off the search for groups.
rules: 5  # The version of the rules that choose rows and columns. A run or a sweep that began with 4 keeps it.
profile: all
