"""Fitting sphere angles to a known state."""
