"""Fitting the angles of one list of gates to many rows at once."""
