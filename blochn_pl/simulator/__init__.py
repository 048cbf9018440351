"""The simulator: a batched tape in, results out."""
