"""Predicted against measured errors on real data."""
