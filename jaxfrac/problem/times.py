"""Times at which a run is to be saved."""

import jax.numpy as jnp
import numpy as np

from jaxfrac._common.errors import InputError
from jaxfrac._common.types import Numbers, Truth
from jaxfrac._common.values import as_numbers, is_traced
from jaxfrac.problem.problem import Problem

_SHORTEST = 1e-18  # of the run: the first step of a scheme that adapts reaches nearly so far


def read_times(problem: Problem, given: object) -> tuple[Problem, Numbers, int]:
    """Return the problem with an end, the times, and the number of steps that reaches them."""
    if not problem.scheme.flow:
        raise InputError(
            f'the scheme "{problem.scheme.name}" is a map, with no values between its steps. '
            "Use save_every in place of times."
        )
    times = as_numbers("times", given)
    if times.ndim != 1 or not times.size:
        raise InputError(f"times must be a flat list of one time or more, not {given!r:.60}.")
    if not is_traced(times) and (falls := np.flatnonzero(np.diff(times) < 0)).size:
        raise InputError(
            f"times must rise, but {times[falls[0] + 1]:g} follows {times[falls[0]]:g}."
        )
    if is_traced([times, problem.t0, problem.dt]):
        if problem.steps is None and not problem.scheme.adapts:
            raise InputError("traced times cannot set the end. Give the problem t_end or steps.")
        return problem, times, problem.steps or 0
    t0, last = float(problem.t0), float(times[-1])
    if times[0] < t0:
        raise InputError(f"times begins at {times[0]:g}, before t0 = {t0:g}.")
    if last > _end(problem):
        raise InputError(f"times ends at {last:g}, after the problem does. Raise t_end or drop it.")
    if problem.scheme.adapts and ((times > t0) & (times - t0 < _SHORTEST * (last - t0))).any():
        raise InputError(
            f"times spans more than {1 / _SHORTEST:g} to 1. Solve the early ones apart."
        )
    if last == t0:
        return problem, times, 1
    if problem.steps is None:
        problem = problem.replace(t_end=last)
    return problem, times, min(int(np.ceil((last - t0) / problem.dt - 1e-9)), problem.steps or 0)


def _end(problem: Problem) -> Numbers:
    if problem.steps is None:
        return np.inf
    span = problem.steps * problem.dt
    return problem.t0 + span + 1e-9 * problem.dt + 1e-12 * (abs(problem.t0) + span)


def are_in_run(problem: Problem, times: Numbers) -> Truth:
    """Say whether times, which were traced and so could not be refused, are as they should be."""
    return (jnp.diff(times) >= 0).all() & (times[0] >= problem.t0) & (times[-1] <= _end(problem))
