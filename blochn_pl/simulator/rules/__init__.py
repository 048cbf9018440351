"""Gradients by parameter-shift, SPSA and finite differences."""
