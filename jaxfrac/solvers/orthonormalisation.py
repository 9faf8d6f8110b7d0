"""The QR step of Benettin's method, for a few vectors."""

import functools
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular
from jaxtyping import Float

from jaxfrac._common.types import Scalar, States
from jaxfrac.solvers.householder import householder_qr

FEW_TANGENTS = 6  # Up to so many, Gram–Schmidt is faster than LAPACK.
Vectors: TypeAlias = Float[Array, "tangent state"]
Mix: TypeAlias = Float[Array, "tangent tangent"]


def orthonormalised(vectors: Vectors) -> tuple[Vectors, Mix, Float[Array, " tangent"]]:
    """Return Q.T, R⁻¹.T and |diag R|, where `vectors`.T = QR. A vector of length zero stays."""
    identity = jnp.eye(len(vectors), dtype=vectors.dtype)
    if len(vectors) > FEW_TANGENTS:
        r = jnp.linalg.qr(vectors.T, mode="r")
        lengths = jnp.abs(jnp.diagonal(r))
        divided = functools.partial(solve_triangular, r.T + jnp.diag(lengths == 0), lower=True)
        return divided(vectors), divided(identity), lengths
    # Gram–Schmidt vectorises over members, which LAPACK's QR does not.
    done: list[tuple[States, Array, Scalar]] = []
    for vector, mix in zip(vectors, identity, strict=True):
        for earlier, earlier_mix, _ in done:
            overlap = jnp.sum(vector * earlier)
            vector, mix = vector - overlap * earlier, mix - overlap * earlier_mix
        length = jnp.sqrt(jnp.sum(vector**2))
        scale = 1 / jnp.where(length == 0, 1, length)
        done.append((scale * vector, scale * mix, length))
    rows, mixes, lengths = map(jnp.stack, zip(*done, strict=True))
    return rows, mixes, lengths


def general_directions(
    count: int, states: int, dtype: np.dtype
) -> Float[np.ndarray, "tangent state"]:
    """Return orthonormal rows in general position: an axis may lie in an invariant subspace."""
    random = np.random.RandomState(0).standard_normal((states, count))
    return householder_qr(random).q.T.astype(dtype)
