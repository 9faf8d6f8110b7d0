"""Jumps of the states, each of which ends a step, and the log of their times."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxfrac._common.types import Function, Rows, Scalar, States, Step

Record = Float[Array, " entry"]  # a pulse's time, the states before it, and those after


class Pulses(NamedTuple):
    """Functions of the constants that they close over, which come first.

    Attributes:
        due: Of a time, when each event is next due after it.
        applied: Of (the delays' window, chosen events, when each is due, t, y), the states after
            them and after any that they set off, and how often each fired.
        most: So many firings at one time count as endless.
    """

    due: Function
    applied: Function
    most: int


class Log(NamedTuple):
    """The times of each event and their derivatives; how many there were; which fired last."""

    times: Float[Array, "layer firing event"]
    counts: Int[Array, " event"]
    last: Bool[Array, " event"]

    def with_firings(self, counts: Int[Array, " event"], stamp: Float[Array, " layer"]) -> "Log":
        """Return the log with so many more firings of each event, all at one time."""
        room, events = self.times.shape[1], np.arange(len(counts), dtype="int32")

        def noted(now: tuple[Step, Array]) -> tuple[Step, Array]:
            places = jnp.where(now[0] < counts, self.counts + now[0], room)
            return now[0] + 1, now[1].at[:, places, events].set(stamp[:, None], mode="drop")

        times = self.times
        if room:
            times = lax.while_loop(lambda now: now[0] < counts.max(), noted, (jnp.int32(0), times))[
                1
            ]
        return Log(times, self.counts + counts, jnp.where(counts.any(), counts > 0, self.last))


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
