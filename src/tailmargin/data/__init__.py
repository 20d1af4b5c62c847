"""Data sources, imbalance profiles, tables and the feature cache."""
