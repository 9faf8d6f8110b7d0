"""Linear systems for an iteration that corrects its own errors, or tries a shorter step."""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Float

from jaxfrac._common.types import Step, Tree

_MOST_INVERTED = 96


def factored(matrix: Float[Array, "row row"]) -> Tree:
    """Return what `solved` needs of a matrix that tends to the identity as the step shrinks.

    A small one is inverted by Gauss–Jordan without pivoting, which vectorises over members.
    """
    if len(matrix) > _MOST_INVERTED:
        return lu_factor(matrix)
    places = jnp.arange(len(matrix), dtype=jnp.int32)

    def eliminate(matrix: Array, k: Step) -> tuple[Array, None]:
        here = places == k
        row = jnp.where(here, 1, matrix[k]) / matrix[k, k]
        column = jnp.where(here, -1, matrix[:, k])
        return jnp.where(here[:, None] | here, 0, matrix) - column[:, None] * row, None

    return lax.scan(eliminate, matrix, places)[0]


def solved(factors: Tree, right: Float[Array, " row"]) -> Float[Array, " row"]:
    return lu_solve(factors, right) if isinstance(factors, tuple) else factors @ right
