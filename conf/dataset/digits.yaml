# The handwritten digits that ship in scikit-learn, which need no download. Their values of 0 to 16 become 0 to 255.
defaults:
  - base/real
  - _self_
  - override /backbone@_global_.backbone: rbf

name: digits
n_max: 100
ratio: 20
