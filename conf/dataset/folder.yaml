defaults:
  - base/real
  - _self_
  - override /backbone@_global_.backbone: rbf

name: folder
path: null  # holds train/<class>/ beside test/<class>/ or val/<class>/, or just the class folders
test_share: null  # without test/ or val/, the share of each class to hold out
group: null  # folder holds out each subfolder of a class together; none turns off the search for groups
profile: all
