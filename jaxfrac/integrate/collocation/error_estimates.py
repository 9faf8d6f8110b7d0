"""The error that a step may have, and one that its nodes do not show."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from jaxfrac._common.types import Function, Scalar, States

SMALLEST = 1e-6  # Down to this size, any state's error is kept in proportion to it.
_DEEPEST = 1e-150

Way = Float[Array, "point state"]  # at a step's start and its nodes


class Bounds(NamedTuple):
    """The tolerance, and the run's length and end."""

    relative: Scalar
    absolute: Scalar
    span: Scalar
    end: Scalar

    def allowed(self, way: Way, proportional: Bool[Array, " state"]) -> States:
        """Return the error that each state may have on a step.

        A small state may yet grow. One whose rate is in proportion to the states may do so from any
        depth, as an epidemic does, and is followed there, more loosely.
        """
        size = jnp.abs(way).max(axis=0)
        least = jnp.maximum(jnp.maximum(way.min(axis=0), -way.max(axis=0)), 1e-3 * size)
        absolute = self.absolute * jnp.clip(size, SMALLEST, 1)
        deep = jnp.minimum(absolute, 0.03 * jnp.sqrt(self.relative) * size + _DEEPEST)
        return self.relative * least + jnp.where(
            proportional & (size > 1.3 * least), deep, absolute
        )


def distances(divisors: Function, y: States) -> States:
    """Return how far each state is from making a divisor 0. No error should carry it across."""
    each = jnp.abs(divisors(y)[:, None] / jax.jacfwd(divisors)(y))
    return jnp.where(each > 0, each, jnp.inf).min(axis=0, initial=jnp.inf)


def unexplained(
    f: Function, divisors: Function, times: Array, way: Way, values: Way, jacobian: Array
) -> States:
    """Return how far f is from what its nodes suggest, where a state or a divisor passes 0.

    A saturated rate such as s/(K + s) looks the same on both sides of a narrow barrier there.
    """
    probes = jnp.concatenate([way, jax.vmap(divisors)(times, way)], axis=1)

    def at_zero(probe: Float[Array, " point"]) -> States:
        passes = jnp.sign(probe[:-1]) * jnp.sign(probe[1:]) < 0
        first = passes & (jnp.cumsum(passes) == 1)

        def ends(x: Array) -> tuple[Array, Array]:
            mask = first.reshape(-1, *[1] * (x.ndim - 1))
            return jnp.where(mask, x[:-1], 0).sum(axis=0), jnp.where(mask, x[1:], 0).sum(axis=0)

        (a, b), (t, later), (y, beyond), (before, after) = map(ends, (probe, times, way, values))
        there = f((b * t - a * later) / (b - a), (b * y - a * beyond) / (b - a))
        explained = jnp.abs(jacobian) @ jnp.abs(beyond - y) + jnp.abs(after - before)
        excess = jnp.abs(there - after) - 4 * explained
        return jnp.where(passes.any() & (excess > 0), excess, 0)

    return jax.vmap(at_zero, 1)(probes).max(axis=0)
