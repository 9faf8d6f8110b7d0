"""The lengths of a problem's delays. One without any has an empty array of them."""

import jax.numpy as jnp

from jaxfrac.model.rewrites import Delayed
from jaxfrac.problem import Problem
from jaxfrac.problem.systems import constant

MOST_LAG = 10_000_000  # in steps
LONGEST_BLOCK = 16
BLOCK_MARGIN = 40  # A ring also holds a block of steps, and the neighbours that are interpolated.


def delays_of(problem: Problem) -> Delayed:
    """Return each delay, in units of time."""
    return jnp.array([constant(problem, x.amount) for x in problem.model.language.delays], float)
