"""Measurements of what unlabelled rows bring: suggested labels, a pool to learn from, and class names."""
