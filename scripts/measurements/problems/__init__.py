"""The real datasets that are measured on, and imbalanced problems drawn from them.

`catalogue.py` says which are for development and which for reporting.
"""
