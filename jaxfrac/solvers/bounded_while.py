"""A loop of unknown length that reverse mode can follow."""

from collections.abc import Callable
from typing import TypeVar

import jax
from jax import lax
from jax.custom_batching import custom_vmap

from jaxfrac._common.types import Truth

_Carry = TypeVar("_Carry")


def bounded_while(
    goes_on: Callable[[_Carry], Truth], body: Callable[[_Carry], _Carry], start: _Carry, most: int
) -> _Carry:
    """Do as `lax.while_loop` does, for at most so many turns.

    Reverse mode keeps only the carry of each turn, and computes the turns that were taken again.
    """

    def if_needed(function: Callable[[_Carry], _Carry], now: _Carry) -> _Carry:
        return lax.cond(_in_any_member(goes_on(now)), function, lambda now: now, now)

    def turn(now: _Carry) -> _Carry:
        return lax.cond(goes_on(now), body, lambda now: now, now)

    def turns(now: _Carry) -> _Carry:
        again = jax.checkpoint(lambda now: if_needed(turn, now), prevent_cse=False)
        return lax.scan(lambda now, _: (again(now), None), now, length=most)[0]

    return if_needed(turns, start)


@custom_vmap
def _in_any_member(condition: Truth) -> Truth:
    """Under `vmap`, return one truth for the whole batch, so that a branch can still be skipped."""
    return condition


@_in_any_member.def_vmap
def _in_any_of_a_batch(size: int, batched: list[bool], conditions: Truth) -> tuple[Truth, bool]:
    return _in_any_member(conditions.any()), False
