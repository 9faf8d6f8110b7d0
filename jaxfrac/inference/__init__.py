"""Fit knobs to data, and say how far to trust them."""
