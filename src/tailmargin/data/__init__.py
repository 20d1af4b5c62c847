"""Users' data and the named datasets, from files or Python objects to examples.

A table passes through `tables.py` (any file to a `Table`), `cells.py` (what its cells hold) and `columns.py` (how each
column becomes features). Images come from `folder.py`, `lists.py` and `named.py`, and arrays from `features.py`.
"""
