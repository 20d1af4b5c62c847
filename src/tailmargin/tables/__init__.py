"""Files and frames to typed columns, and columns to features.

`files/read.py` turns any file into a `Table` of cells, and `roles.py` finds its labelled examples. `cells.py` reads
what people type, and `columns.py` learns how each column becomes features.
"""
