"""Cubic interpolation."""

from jax import Array


def lagrange_weights(x: Array) -> list[Array]:
    """Return the weights at `x` of Lagrange's cubic through the nodes −1, 0, 1 and 2."""
    a, c, d = x + 1, x - 1, x - 2
    return [-x * c * d / 6, a * c * d / 2, -a * x * d / 2, a * x * c / 6]


def hermite_bend(x: Array, rise: Array, first_slope: Array, last_slope: Array) -> Array:
    """Return by how much Hermite's cubic on (0, 1) lies above its chord, at `x`.

    The chord has the slope `rise`, and the cubic has the other two at its ends.
    """
    return x * (1 - x) * ((first_slope - rise) * (1 - x) + (rise - last_slope) * x)
