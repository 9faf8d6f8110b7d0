"""The stability of equilibria, in the system itself and under a scheme."""
