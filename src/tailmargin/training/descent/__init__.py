"""Full-batch gradient descent on linear and kernel models."""
