"""The disease-free equilibrium and the basic reproduction number."""
