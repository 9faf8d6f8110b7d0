"""Bisection."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax

from jaxfrac._common.types import Scalar, Tree, Truth

_TO_THE_LAST_DIGIT = 128  # halvings, but for a root that is very close to 0


def bisected(
    beyond: Callable[[Scalar, Scalar], Truth],
    low: Scalar,
    high: Scalar,
    wanted: Truth | bool = True,
    halvings: int = _TO_THE_LAST_DIGIT,
) -> tuple[Scalar, Scalar]:
    """Return a narrower bracket of a change, or the same one unless that is `wanted`.

    `beyond(low, x)` says whether the change lies between the bracket's lower end and x. The search
    ends after so many halvings, or when the two ends are neighbouring numbers.
    """

    def halve(now: Tree) -> Tree:
        low, high, count = now
        middle = (low + high) / 2
        early = beyond(low, middle)
        return jnp.where(early, low, middle), jnp.where(early, middle, high), count + 1

    def goes_on(now: Tree) -> Truth:
        low, high, count = now
        middle = (low + high) / 2
        return wanted & (low < middle) & (middle < high) & (count < halvings)

    return lax.while_loop(goes_on, halve, (low, high, jnp.int32(0)))[:2]
