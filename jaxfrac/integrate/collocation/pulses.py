"""Pulses at known times, each of which ends a step."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxfrac._common.types import Function, Rows, Scalar, States

Record = Float[Array, " entry"]  # a pulse's time, the states before it, and those after


class Pulses(NamedTuple):
    """Functions of the constants that they close over, which come first.

    Attributes:
        due: Of a time, when each event is next due after it.
        applied: Of (chosen events, when each is due, t, y), the states after them.
    """

    due: Function
    applied: Function


class Latest(NamedTuple):
    """The `leap` at a step's end, and the latest pulse as of its start and as of its end."""

    leap: States
    earlier: Record
    later: Record

    @classmethod
    def none(cls, t0: Scalar, y0: States) -> "Latest":
        record = jnp.concatenate([t0[None], y0, y0])
        return cls(0 * y0, record, record)

    def moved_on(self) -> "Latest":
        return Latest(jnp.zeros_like(self.leap), self.later, self.later)

    def shown(self, rows: Rows, times: Array) -> Float[Array, "step column"]:
        """Return the states, which at a pulse's time are those after it, and its record."""
        passed = (times >= self.later[0] - tie(self.later[0]))[:, None]
        records = jnp.where(passed, self.later, self.earlier)
        return jnp.concatenate([rows + jnp.where(passed, self.leap, 0), records], axis=1)


def tie(t: Array) -> Array:
    """Return how far from t a time may be, and differ from it by rounding alone."""
    return 32 * jnp.finfo(t.dtype).eps * jnp.abs(t)
