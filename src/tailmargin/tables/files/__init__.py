"""Each format of file as a `Table`. Start at `read.py`."""
