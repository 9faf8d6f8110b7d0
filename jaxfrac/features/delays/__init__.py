"""Constant delays, as in x(t - tau)."""
