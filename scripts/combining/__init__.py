"""Texts beside other columns, measured against each alone."""
