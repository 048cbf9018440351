"""Sending circuits to a machine."""
