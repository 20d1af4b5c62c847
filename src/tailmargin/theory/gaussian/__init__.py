"""Which of several Gaussian scores is the largest, as a confusion matrix."""
