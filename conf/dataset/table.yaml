defaults:
  - base/real
  - _self_
  - override /backbone@_global_.backbone: rbf

name: table
path: null  # read as `tailmargin fit` reads it
label: null  # the column of classes
text: null  # a column of texts, to use in place of the others; it brings encoder=hf
ignore: []  # columns that are not features
group: null  # a column, such as a patient, whose rows are held out together; none turns off the search for groups
test_path: null  # a table with the same columns
test_share: null  # without test_path, the share of each class to hold out; null is 0.2
profile: all
# Only if the file leaves them in doubt:
encoding: null
decimal: null
dates: null  # dmy or mdy
sheet: null
