"""Analyses, each written against the stepping interface alone."""
