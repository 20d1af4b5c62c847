"""Taking the training examples out of a model, which makes it fit to share."""
