"""Numerical tools that know no model: Newton's method, bisection, linear systems, interpolation."""
