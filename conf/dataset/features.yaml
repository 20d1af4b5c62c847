defaults:
  - base/real
  - _self_
  - override /backbone@_global_.backbone: rbf

name: features
path: null  # an .npz with X_train, y_train, X_test, y_test and optionally class_names
profile: all
