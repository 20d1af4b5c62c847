defaults:
  - base/real
  - _self_
  - override /backbone@_global_.backbone: rbf

name: table
path: null  # read as `tailmargin fit` reads it
label: null  # the column of classes
text: null  # a column of texts or a list of them, to use in place of the others; it brings encoder=hf
image: null  # a column of image paths, to use in the same way
with_columns: false  # use the other columns too, weighted against the texts or images by held-out scores
kinds: null  # such as {zip: category}; a kind is number, boolean, category, date, duration or ignore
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
