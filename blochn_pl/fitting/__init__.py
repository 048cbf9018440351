"""Least squares and optimisers over known states, in NumPy."""
