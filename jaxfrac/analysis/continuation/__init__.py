"""Branches of equilibria by pseudo-arclength continuation, and their special points."""
