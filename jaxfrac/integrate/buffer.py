"""The part of a run's past that is too large to pass through each step."""

from typing import NamedTuple

from jaxfrac._common.types import Function, Tree


class Tape(NamedTuple):
    """A `ring` that is used between blocks. By default there is none.

    Given (state, ring, step), `opened` returns the state for a block, and `closed` the ring after
    it. `sampled(ring, step, count)` returns some of its values.
    """

    ring: Tree = None
    opened: Function = lambda state, ring, step: state
    closed: Function = lambda state, ring, step: ring
    sampled: Function | None = None
