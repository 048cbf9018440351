"""Circuits that are fitted to a machine's wiring."""
