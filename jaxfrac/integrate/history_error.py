"""The error of the fast history, for a scheme whose weights jaxfrac has never seen.

Decaying exponentials represent the built-in weights at every order, as the tests show. They cannot
follow weights that oscillate, or that end abruptly.
"""

import jax.numpy as jnp

from jaxfrac._common.types import Scalar
from jaxfrac.kernels.history import FastHistory, representation_error
from jaxfrac.problem import Problem, system_of
from jaxfrac.schemes.base import Scheme, history_type, is_built_in

MOST_ERROR = 1e-4  # A run whose history is worse than this is not started.
_BLOCK = 8


def needs_measuring(scheme: Scheme) -> bool:
    """Say whether a scheme may put weights of the user's own into a fast history."""
    return not is_built_in(scheme) and issubclass(history_type(scheme), FastHistory)


def history_error(problem: Problem, steps: int) -> Scalar:
    """Return the relative error of the history's sums in a run of so many steps."""
    system = system_of(problem, steps)
    rows, kind = problem.scheme.build(system).convolutions, history_type(problem.scheme)
    if not rows or not issubclass(kind, FastHistory):
        return jnp.zeros(())
    history = kind(rows, system.order, steps, _BLOCK)
    return representation_error(history, rows, system.order)
