"""Polynomials on a step, whose share s runs from 0 to 1.

Values become powers by way of Legendre's coefficients. The large factors then meet only the small
coefficients of high degree, and cost no digits.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln
from jaxtyping import Float
from numpy.polynomial import Legendre, Polynomial, legendre

from jaxfrac._common.types import Rows, States

COUNT = 8
AtNodes = Float[Array, "node state"]
Curve = Float[Array, "power state"]  # in 2s − 1
Local = Float[Array, "node node state"]

NODES = np.append((np.sort(legendre.legroots([0] * (COUNT - 1) + [-1, 1]).real)[:-1] + 1) / 2, 1)


def _to_legendre(nodes: np.ndarray) -> np.ndarray:
    return np.linalg.inv(legendre.legvander(2 * nodes - 1, len(nodes) - 1))


def _powers(count: int, x: Polynomial) -> np.ndarray:
    """Return (power, degree) of Legendre's polynomials of x."""
    columns = [Legendre.basis(n)(x).coef for n in range(count)]
    return np.array([np.pad(column, (0, count - len(column))) for column in columns]).T


_LEGENDRE, _CURVE_LEGENDRE = _to_legendre(NODES), _to_legendre(np.append(0, NODES))[:, 1:]
_FORWARDS, _BACKWARDS = _powers(COUNT, Polynomial([-1, 2])), _powers(COUNT, Polynomial([1, -2]))
_CENTRED = _powers(COUNT + 1, Polynomial([0, 1]))


def _times(table: np.ndarray, x: Array) -> Array:
    return jnp.asarray(table, x.dtype) @ x


def integrals(order: States) -> Local:
    """Return the fractional integral up to each node of the polynomial that is 1 at each other."""
    nodes, degrees = (jnp.asarray(x, order.dtype) for x in (NODES, np.arange(COUNT)))
    ratios = [
        math.prod([1 + 0 * order, *(j / (j + order) for j in range(1, k + 1))])
        for k in range(COUNT)
    ]
    of_powers = nodes[:, None, None] ** degrees[:, None] * jnp.stack(ratios)
    scale = jnp.exp(order * jnp.log(nodes)[:, None] - gammaln(1 + order))
    return scale[:, None] * _times(_LEGENDRE.T, _times(_FORWARDS.T, of_powers))


def backwards(values: AtNodes) -> Float[Array, "power state"]:
    """Return the polynomial through the values, in powers of 1 − s."""
    return _times(_BACKWARDS, _times(_LEGENDRE, values))


def mean(values: AtNodes) -> States:
    return _times(_LEGENDRE[0], values)


def at_start(values: AtNodes) -> States:
    return _times((-1.0) ** np.arange(COUNT) @ _LEGENDRE, values)


def curve_through(start: States, values: AtNodes) -> tuple[Curve, Float[Array, "2 state"]]:
    """Return the polynomial through the start and the nodes, and its last two coefficients."""
    series = _times(_CURVE_LEGENDRE, values - start)
    return _times(_CENTRED, series).at[0].add(start), series[-2:]


def along(curve: Curve, shares: Float[Array, " step"]) -> Rows:
    x, rows = 2 * shares[:, None] - 1, curve[-1]
    for coefficient in curve[-2::-1]:
        rows = rows * x + coefficient
    return rows
