"""Fitting the gates of one circuit to one known state."""
