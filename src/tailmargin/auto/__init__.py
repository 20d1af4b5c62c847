"""Settings and error estimates from the training data alone."""
