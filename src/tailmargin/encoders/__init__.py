"""Pretrained models that turn examples into features, and their cache."""
