"""Radau collocation with steps of its own, to a tolerance."""
