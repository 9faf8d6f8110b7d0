"""Analyses and rewrites of the intermediate representation."""
