"""Kernels, the fast margin solver and its CVXPY reference."""
