# Images that are listed in text files, as ImageNet-LT, Places-LT and iNaturalist are.
defaults:
  - base/real
  - _self_
  - override /backbone@_global_.backbone: rbf

name: list
path: null  # The folder where the lists' paths start.
train_list: null  # A text file with a relative path and a label on each line.
test_list: null  # The same for the test examples.
test_share: null  # Without test_list, the share of each class to hold out.
group: null  # folder holds out each subfolder of a class together, and none turns off the search for groups.
rules: 5  # The version of the rules that choose rows and columns. A run or a sweep that began with 4 keeps it.
profile: all
