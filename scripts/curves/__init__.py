"""Predicted training curves beside measured ones."""
