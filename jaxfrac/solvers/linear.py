"""Small dense linear systems, in a form that vectorises over members, which LAPACK's does not.

`solve_linear` solves one system, with pivoting. `factored` and `solved` serve many right sides,
for an iteration that corrects its own errors or else tries a shorter step.
"""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Float

from jaxfrac._common.types import Step, Tree

# Beyond these sizes, LAPACK is the faster even so.
_MOST_INVERTED, _MOST_ELIMINATED = 96, 10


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


def solve_linear(matrix: Array, vector: Array) -> tuple[Array, Array]:
    """Return the solution and the sign of the determinant.

    Cramer's rule and our own elimination vectorise over members, which LAPACK cannot.
    """
    if len(vector) > _MOST_ELIMINATED:
        return jnp.linalg.solve(matrix, vector), jnp.linalg.slogdet(matrix)[0]
    if len(vector) > 3:
        return _eliminated(matrix, vector)
    if len(vector) == 1:
        return vector / matrix[0], jnp.sign(matrix[0, 0])
    if len(vector) == 2:
        adjugate = jnp.array([[matrix[1, 1], -matrix[0, 1]], [-matrix[1, 0], matrix[0, 0]]])
    else:
        a, b, c = matrix.T
        adjugate = jnp.stack([jnp.cross(b, c), jnp.cross(c, a), jnp.cross(a, b)])
    determinant = (adjugate[0] * matrix[:, 0]).sum()
    return (adjugate * vector).sum(axis=1) / determinant, jnp.sign(determinant)


def _eliminated(matrix: Array, vector: Array) -> tuple[Array, Array]:
    """Gauss–Jordan with partial pivoting. Masks pick the rows, since each member has its own."""
    rows = jnp.arange(len(vector))

    def eliminate(now: tuple[Array, Array, Array], k: Array) -> tuple[Tree, None]:
        matrix, vector, sign = now
        best = jnp.where(rows < k, -1, jnp.abs(matrix[:, k])).argmax()
        pivot = jnp.where(rows == best, matrix[:, k], 0).sum()
        factors = jnp.where(rows == best, matrix[k, k], matrix[:, k])

        def cleared(x: Array) -> Array:
            here, chosen = (rows == k)[:, None], (rows == best)[:, None]
            row = jnp.where(chosen, x, 0).sum(axis=0) / pivot
            return jnp.where(here, row, jnp.where(chosen, x[k], x) - factors[:, None] * row)

        sign *= jnp.where(best == k, jnp.sign(pivot), -jnp.sign(pivot))
        return (cleared(matrix), cleared(vector), sign), None

    _, solution, sign = lax.scan(
        eliminate, (matrix, vector[:, None], jnp.ones((), matrix.dtype)), rows
    )[0]
    return solution[:, 0], sign
