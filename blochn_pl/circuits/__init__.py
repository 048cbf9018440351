"""Angles or amplitudes as lists of gates."""
