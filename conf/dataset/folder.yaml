# Images of your own, in a folder for each class.
defaults:
  - base/real
  - _self_
  - override /backbone@_global_.backbone: rbf

name: folder
path: null  # The folder of train/<class>/ beside test/<class>/ or val/<class>/, or just of the classes' folders.
test_share: null  # Without test/ or val/, the share of each class to hold out.
group: null  # folder holds out each subfolder of a class together, and none turns off the search for groups.
rules: 5  # The version of the rules that choose rows and columns. A run or a sweep that began with 4 keeps it.
profile: all
