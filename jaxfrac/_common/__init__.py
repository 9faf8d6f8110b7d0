"""Errors, limits, and checks of plain values and paths."""
