"""Check a problem's features for the members of a job, and make room for them all."""

import warnings

import jax
import numpy as np

from jaxfrac._common.errors import InputError
from jaxfrac._common.limits import check_output, cores
from jaxfrac._common.types import Numbers
from jaxfrac._common.values import is_traced
from jaxfrac.ensembles.members import Members
from jaxfrac.features.inputs import earliest, is_covered
from jaxfrac.integrate.history_error import MOST_ERROR, history_error, needs_measuring
from jaxfrac.problem import Problem, altered
from jaxfrac.problem.amounts import amounts_of, check_amounts, room_for
from jaxfrac.problem.features import Feature
from jaxfrac.problem.problem import is_rich
from jaxfrac.problem.systems import Room, delays_of, order_at

_SAMPLE, _TIMES = 2**16, 4096  # A member or a time that these miss fails in the run.
_MEASURED_MEMBERS = 16  # at which the history of the user's own scheme is measured
_PROMISED_ERROR = 1e-9  # of the fast history, by the manual


def prepared(problem: Problem, members: Members) -> Problem:
    """Return the problem with room for the members, whose delays, orders and periods are sound."""
    if not is_rich(problem):
        return problem
    with jax.ensure_compile_time_eval():
        if not is_traced(problem):
            found = members.sample(min(members.size, _SAMPLE)).each(problem, amounts_of)
            check_amounts(problem, found)
            room = room_for(problem, found.integrals, found.delays / found.dt)
        elif is_traced(lags := delays_of(problem) / problem.dt):
            room = Room(problem.room.links)
        else:
            room = Room(problem.room.links, room_for(problem, np.zeros(0), np.asarray(lags)).ring)
    rings = min(members.size, 32 * cores()) * len(problem.model.language.delays)
    check_output(8 * 3 * room.ring * rings, "Raise dt, so that the delays span fewer steps")
    return altered(problem, room=room)


def check_reach(problem: Problem, members: Members, steps: int, span: Numbers = None) -> None:
    """Refuse a run of so many steps, or of a `span`, that outlasts what it needs.

    That is its inputs, the range of a variable order, and the accuracy of its history.
    """
    if is_traced([problem, span]):
        return
    if needs_measuring(problem.scheme):
        _check_history(problem, members, steps)
    dt = members.knobs.get("dt", np.asarray(problem.dt)).max()  # type: ignore[call-overload]
    exact = span is not None or (problem.scheme.adapts and problem.t_end is None)
    end = float(problem.t0 + (steps * dt if span is None else span))
    with jax.ensure_compile_time_eval():
        for name, series in problem.model.language.inputs:
            start = float(earliest(problem, name))
            if not is_covered(series, start, end, 0 if exact else dt):
                raise InputError(
                    f'the input "{name}" is known from t = {series.times[0]:g} to '
                    f"{series.times[-1]:g}, but the run needs it from {start:g} to {end:g}. Extend "
                    "the series, or keep the run within it."
                )
        if Feature.VARIABLE in problem.features:
            times = np.linspace(problem.t0, end, min(steps + 1, _TIMES))
            along = members.sample(min(members.size, 256)).each(
                problem, lambda one: jax.vmap(lambda t: order_at(one, t))(times)
            )
            for member, i, state in np.argwhere(~((along > 0) & (along <= 1 + 1e-12)))[:1]:
                raise InputError(
                    f"a variable order must stay in (0, 1], but that of "
                    f"{problem.model.states[state]} is {along[member, i, state]:.6g} "
                    f"at t = {times[i]:.6g}."
                )


def _check_history(problem: Problem, members: Members, steps: int) -> None:
    some = members.sample(min(members.size, _MEASURED_MEMBERS))
    with jax.ensure_compile_time_eval():
        errors = some.each(problem, lambda member: history_error(member, steps))
    error = errors.max()
    cause = (
        f'the fast history represents the weights of the scheme "{problem.scheme.name}" over '
        f"{steps:,} steps only to {error:.1g}, as its decaying exponentials cannot follow "
        'them. Give the scheme history="direct", which sums them exactly.'
    )
    if not error <= MOST_ERROR:
        raise InputError(cause)
    if error > _PROMISED_ERROR and errors.dtype == np.float64:
        warnings.warn(cause, stacklevel=6)
