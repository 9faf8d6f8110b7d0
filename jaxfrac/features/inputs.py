"""The times for which a problem's inputs are known."""

import jax.numpy as jnp

from jaxfrac._common.types import Numbers
from jaxfrac.language.series import Series
from jaxfrac.problem.problem import Problem
from jaxfrac.problem.systems import delays_of


def is_covered(series: Series, start: Numbers, end: Numbers, dt: Numbers) -> Numbers:
    """Say whether a series spans a run. The last step may reach past its end."""
    first, last = float(series.times[0]), float(series.times[-1])
    slack = 1e-9 * (last - first) + 1e-14 * abs(last)
    return (start >= first - slack) & (end <= last + slack + dt * (1 - 1e-6))


def earliest(problem: Problem, name: str) -> Numbers:
    """Return the first time at which an input is read: before t0, if the past is made of it."""
    language, start = problem.model.language, problem.t0
    for delay, term in zip(delays_of(problem), language.delays, strict=True):
        formula = dict(problem.formulas.past).get(term.state)
        if formula and name in language.reach(formula):
            start = jnp.minimum(start, problem.t0 - delay)
    return start


def within_inputs(problem: Problem, span: Numbers) -> Numbers:
    """Say whether the inputs span a run of this length, which may be traced."""
    covered = True
    for name, series in problem.model.language.inputs:
        covered &= is_covered(series, earliest(problem, name), problem.t0 + span, problem.dt)
    return covered
