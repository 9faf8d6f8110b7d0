"""Typed formulas: their parser, their terms, and all that a model declares beside its equations."""
