"""The past of a run with delays, as the dense output of its earlier steps.

This is the method of steps. A step reads each delayed state from a window of a few earlier steps,
and ends at the latest where that window does. So it is never longer than a delay, and a stretch
that needed short steps is not passed over one delay later.

A jump of a state comes back one delay later as a jump of f, then as a kink, and so on. Such a
breaking point ends a window, for as many generations as it is sharp.

References:
    Bellen and Zennaro, Numerical Methods for Delay Differential Equations (Oxford, 2003).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxfrac._common.types import Scalar, States, Step, Tree, Truth
from jaxfrac.integrate.collocation import polynomials as p
from jaxfrac.integrate.collocation.pulses import tie

ByDelay = Float[Array, " delay"]
Generations = Int[Array, " delay"]
Places = Int[Array, "entry delay"]

JUMP, KINK, SMOOTH = 0, 1, 3  # The generation of a breaking point: of y, of f, or none.
_WINDOW = 16  # From one delay to the next, steps may grow by this factor.
_NO_DELAY = 1e-12  # of the run. A shorter delay reads the present state.
_NEVER = 1e18


def slot(steps: Array, room: int) -> Array:
    """Return the places of steps in a ring. Step 0 keeps its own."""
    return jnp.where(steps == 0, 0, 1 + (steps - 1) % (room - 1))


class Records(NamedTuple):
    """Steps in a ring. The first stands for all that lies before t0, and adds its curve to that."""

    ends: Float[Array, " step"]
    lengths: Float[Array, " step"]
    curves: Float[Array, "step power delay"]

    def with_step(self, step: Step, end: Scalar, length: Scalar, curve: Array) -> "Records":
        new = end, length, curve
        place = slot(step, len(self.ends))
        return Records(*(x.at[place].set(own) for x, own in zip(self, new, strict=True)))


class Window(NamedTuple):
    """The steps that each delay reads, moved on by that delay. The flags are 0 or 1."""

    starts: Float[Array, "entry delay"]
    lengths: Float[Array, "entry delay"]
    curves: Float[Array, "entry delay power"]
    limits: ByDelay
    delays: ByDelay
    before_start: ByDelay
    present: ByDelay

    def at(
        self, t: Scalar, now: ByDelay, given: Callable[[ByDelay], ByDelay], t0: Scalar
    ) -> ByDelay:
        """Return the delayed states, given the same states `now`, and the past that was `given`."""

        # Within a loop, none of this is taken for a switch of f, or for a term that turns round.
        def later(found: ByDelay, entry: Tree) -> tuple[ByDelay, None]:
            is_first, start, length, curve = entry
            x, value = 2 * (t - start) / length - 1, curve[:, -1]
            for power in reversed(range(p.COUNT)):
                value = value * x + curve[:, power]
            return jnp.where(is_first | (t >= start), value, found), None

        entries = np.arange(_WINDOW) == 0, self.starts, self.lengths, self.curves
        value = lax.scan(later, jnp.zeros_like(self.delays), entries)[0]
        before = given(jnp.where(self.before_start > 0, t - self.delays, t0))
        return jnp.where(self.present > 0, now, value + jnp.where(self.before_start > 0, before, 0))


class Past(NamedTuple):
    """The steps so far, of which there are `length`.

    Attributes:
        changes: The derivatives of the records in some directions, if any are carried.
        generations: That of the breaking point at each step's end.
        cursors: The first step that each delay still needs.
    """

    records: Records
    changes: Records | None
    generations: Int[Array, " step"]
    length: Step
    cursors: Int[Array, " delay"]

    @classmethod
    def before(cls, t0: Scalar, delays: ByDelay, room: int, span: Scalar) -> "Past":
        """Return the past at t0, with room for so many steps."""
        zero = jnp.zeros(room, t0.dtype)
        records = Records(zero, zero + 1, jnp.zeros((room, p.COUNT + 1, len(delays)), t0.dtype))
        length = lax.stop_gradient(jnp.maximum(delays.max(), _NO_DELAY * span))
        records = records.with_step(jnp.int32(0), t0, length, records.curves[0])
        generations = jnp.full(room, SMOOTH, jnp.int32).at[0].set(JUMP)
        return cls(records, None, generations, jnp.int32(1), jnp.zeros(len(delays), jnp.int32))

    def places(self) -> tuple[Places, Generations]:
        """Return each window's steps, with the last repeated, and the generation at its end."""
        room, steps = (
            len(self.generations),
            self.cursors + np.arange(_WINDOW, dtype="int32")[:, None],
        )
        closes = (self.generations[slot(steps, room)] < SMOOTH) | (steps >= self.length - 1)
        last = jnp.where(closes, steps, steps[-1]).min(axis=0)
        return slot(jnp.minimum(steps, last), room), self.generations[slot(last, room)]

    def window(self, records: Records, delays: ByDelay, span: Scalar) -> Window:
        """Return what the next step reads of the records."""
        places, present = self.places()[0], is_present(delays, span)
        ends, lengths = records.ends[places] + delays, records.lengths[places]
        curves = [records.curves[places[:, k], :, k] for k in range(len(delays))]
        limits = jnp.where(present, _NEVER * span, ends[-1])
        flags = (x.astype(delays.dtype) for x in (self.cursors == 0, present))
        return Window(ends - lengths, lengths, jnp.stack(curves, axis=1), limits, delays, *flags)

    def moved_on(
        self, t: Scalar, delays: ByDelay, moving: Bool[Array, " delay"]
    ) -> tuple["Past", Step]:
        """Move some cursors past what is a delay behind t. Return the least generation passed."""
        room, ends = len(self.generations), lax.stop_gradient(self.records.ends)

        def behind(cursors: Array) -> Array:
            passed = ends[slot(cursors, room)] + delays <= t + tie(jnp.abs(t) + delays)
            return moving & passed & (cursors < self.length - 1)

        def step(now: tuple[Array, Step]) -> tuple[Array, Step]:
            passed = jnp.where(behind(now[0]), self.generations[slot(now[0], room)], SMOOTH)
            return now[0] + behind(now[0]), jnp.minimum(now[1], passed.min())

        start = self.cursors, jnp.int32(SMOOTH)
        cursors, sharpest = lax.while_loop(lambda now: behind(now[0]).any(), step, start)
        return self._replace(cursors=cursors), sharpest

    def is_full(self, t0: Scalar, delays: ByDelay, end: Scalar) -> Truth:
        """Say whether the next step would overwrite one that a delay is still to read."""
        needed = (t0 + delays < end) | (self.cursors > 0)
        return ((self.length - self.cursors >= len(self.generations) - 1) & needed).any()


def is_present(delays: ByDelay, span: Scalar) -> Bool[Array, " delay"]:
    """Say which delays are so short that they read the present state."""
    return delays < _NO_DELAY * span


def of_sources(y: States, sources: tuple[int, ...]) -> ByDelay:
    """Return the state that each delay reads, along the last axis."""
    return jnp.stack([y[..., i] for i in sources], axis=-1)
