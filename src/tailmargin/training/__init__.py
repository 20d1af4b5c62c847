"""Losses, encoders and LightningModules. Importing this package alone loads neither torch nor Lightning."""
