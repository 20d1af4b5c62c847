# A table of your own, which is read as `tailmargin fit` reads it.
defaults:
  - base/real
  - _self_
  - override /backbone@_global_.backbone: rbf

name: table
path: null  # The table's file.
label: null  # The column of classes.
text: null  # A column of texts or a list of them, to use in place of the others. It brings encoder=hf.
image: null  # A column of image paths, to use in the same way.
with_columns: false  # Whether to use the other columns too, weighted against the texts or images.
kinds: null  # How to read columns, as in {zip: category}: number, boolean, category, date, duration, embedding or ignore.
ignore: []  # The columns that are not features.
group: null  # A column, such as a patient, whose rows are held out together. none turns off the search for groups.
test_path: null  # A table of test examples, with the same columns.
test_share: null  # Without test_path, the share of each class to hold out. Null is 0.2.
profile: all
encoding: null  # The file's encoding, if it is not Unicode or Western European.
separator: null  # What parts the cells of a text file, such as ; or tab, if that is in doubt.
decimal: null  # The decimal mark, if the file leaves it in doubt.
dates: null  # dmy or mdy, if the file leaves the order in doubt.
sheet: null  # The sheet of an Excel file that has several.
rules: 5  # The version of the rules that choose rows and columns. A run or a sweep that began with 4 keeps it.
