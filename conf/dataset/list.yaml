defaults:
  - base/real
  - _self_
  - override /backbone@_global_.backbone: rbf

name: list
path: null  # the folder where the lists' paths start
train_list: null  # a text file of `relative/path label`
test_list: null
test_share: null  # without test_list, the share of each class to hold out
group: null  # folder holds out each subfolder of a class together; none turns off the search for groups
profile: all
