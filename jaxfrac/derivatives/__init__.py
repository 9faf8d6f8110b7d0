"""Derivatives of a run: tangents, saltation at switches, and gradients that survive a blow-up."""
