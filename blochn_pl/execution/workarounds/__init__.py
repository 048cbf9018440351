"""Rewrites of a tape around what devices and gradient rules get wrong."""
