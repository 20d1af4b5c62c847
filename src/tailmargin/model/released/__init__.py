"""Readers of all that earlier releases stored of a model: files, runs and pickles. Nothing here writes."""
