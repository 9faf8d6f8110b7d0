"""Weights, and the history that sums them."""
