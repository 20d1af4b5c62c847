defaults:
  - base/real
  - _self_
  - override /backbone@_global_.backbone: rbf

name: folder
path: null  # holds train/<class>/ and test/<class>/
profile: all
