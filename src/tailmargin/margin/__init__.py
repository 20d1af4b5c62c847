"""Kernels and the solvers of the margin problem. `methods.py` states the solvers' contract and chooses between them."""
