"""The real datasets that the scripts measure on, and imbalanced problems drawn from them.

`catalogue.py` says which are for development and which for reporting.
"""
