"""The columns of the row that a run shows of each step, and how to read between two rows.

A row has the states, and then the values of the model's terms. With events it goes on: all those
values just before the step's first event and just after its last, how often each event fired, and
the shares of the step at which it did, for as many firings as there is room for.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxfrac._common.types import Row, Rows
from jaxfrac.language.declarations import Language
from jaxfrac.problem import Problem
from jaxfrac.problem.systems import is_map

SILENT, ENDLESS = -1, 2  # in place of a share: it did not fire, or it would do so without end
TIE = 1e-6  # of a step. A point so close before an event sees the states after it.


class Columns(NamedTuple):
    """The parts of one row or of many."""

    values: Float[Array, "... value"]
    before: Float[Array, "... value"]
    after: Float[Array, "... value"]
    counts: Float[Array, "... event"]
    shares: Float[Array, "... firing event"]

    @classmethod
    def of(cls, language: Language, rows: Float[Array, "... column"]) -> "Columns":
        width, events = len(language.places), len(language.events)
        *parts, shares = jnp.split(rows, [width, 2 * width, 3 * width, 3 * width + events], -1)
        return cls._make([*parts, shares.reshape(*rows.shape[:-1], -1, events)])

    @classmethod
    def at_one_time(
        cls, values: Row, before: Row, after: Row, counts: Array, share: Array | int, room: int
    ) -> "Columns":
        """Return those of a step whose events all fire at one share, with room for so many."""
        shares = jnp.where(np.arange(room)[:, None] < counts, share, SILENT)
        return cls(values, before, after, counts.astype(values.dtype), shares.astype(values.dtype))

    @property
    def row(self) -> Row:
        return jnp.concatenate([x.ravel() for x in self])

    @property
    def endless(self) -> Array:
        """Whether each event would fire without end."""
        return self.shares[..., 0, :] == ENDLESS

    @property
    def jumped(self) -> Array:
        """Whether events changed any value."""
        return (self.counts > 0).any(axis=-1) & (self.before != self.after).any(axis=-1)

    @property
    def share(self) -> Array:
        """That of the first event if there is a jump, or else 1."""
        firsts = self.shares[..., 0, :]
        return jnp.where((firsts >= 0) & self.jumped[..., None], firsts, 1).min(axis=-1)

    @property
    def sides(self) -> tuple[Array, Array]:
        """The values just before and just after the jump. Without one, both are the row's own."""
        jumped = self.jumped[..., None]
        return jnp.where(jumped, self.before, self.values), jnp.where(
            jumped, self.after, self.values
        )

    def within(self, start: Array, x: Array, tie: Array | float = TIE) -> Array:
        """Return the values at the share x of the step from `start`, by lines to the jump."""
        (before, after), share, x = self.sides, self.share[..., None], x[..., None]
        early = start + (before - start) * (x / jnp.maximum(share, TIE))
        late = after + (self.values - after) * (
            jnp.maximum(x - share, 0) / jnp.maximum(1 - share, TIE)
        )
        return jnp.where(x < share - jnp.asarray(tie)[..., None], early, late)


class Sides(NamedTuple):
    """The values on both sides of each step's jump. Without one, they are those at its end."""

    jumped: Bool[Array, " step"]
    share: Float[Array, " step"]
    before: Rows
    after: Rows


def can_jump(problem: Problem) -> bool:
    """Say whether the states may jump between two steps. A map has no time there."""
    return bool(problem.model.language.events) and problem.scheme.flow


def jump_sides(problem: Problem, rows: Rows) -> Sides | None:
    """Return the sides of the jumps in some rows, or None if the problem cannot have any."""
    if not can_jump(problem):
        return None
    columns = Columns.of(problem.model.language, rows)
    columns = columns._replace(counts=columns.counts * ~is_map(problem))
    return Sides(columns.jumped, columns.share.astype(float), *columns.sides)
