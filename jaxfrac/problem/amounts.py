"""The numbers that a problem's features set: their checks, and the room that they need."""

import math
from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxfrac import schemes
from jaxfrac._common.errors import InputError, listed
from jaxfrac._common.types import Numbers, Truth
from jaxfrac.features.events.schedule import MOST_IN_A_STEP, listed_times
from jaxfrac.language.expressions import Expression
from jaxfrac.problem import systems
from jaxfrac.problem.features import Feature, takes
from jaxfrac.problem.systems import Room, constant

if TYPE_CHECKING:
    from jaxfrac.problem.problem import Problem

MOST_LAG, MOST_ORDER = 10_000_000, 16  # in steps; of an integral
BLOCK_MARGIN = 40  # A ring also holds a block of steps, and the neighbours that are interpolated.


class Amounts(NamedTuple):
    """Each has a last axis, after that of the members if there are several."""

    dt: Numbers
    y0: Numbers
    order: Numbers
    delays: Numbers
    inner: Numbers
    integrals: Numbers
    periods: Numbers  # of each event, or inf
    angles: Numbers
    normalisations: Numbers


def amounts_of(problem: "Problem") -> Amounts:
    events = problem.model.language.events
    return Amounts(
        jnp.asarray(problem.dt)[None],
        jnp.asarray(problem.y0),
        systems.wide_params(problem).order,
        systems.delays_of(problem),
        systems.inner_orders(problem),
        systems.integral_orders(problem),
        jnp.array([constant(problem, event.every or np.inf) for event in events], float),
        systems.periods_of(problem),
        systems.normalisations(problem),
    )


def links_for(problem: "Problem", integrals: Numbers) -> tuple[int, ...]:
    """Return the fewest equal integrals that make each one, at orders that the scheme takes."""
    most = np.nan_to_num(np.atleast_2d(integrals)).max(axis=0).clip(1e-9, MOST_ORDER)
    wide = problem.scheme.orders == "(0, 2)"
    return tuple(int(q // 2) + 1 if wide else math.ceil(q) for q in most)


def room_for(problem: "Problem", integrals: Numbers, lags: Numbers) -> Room:
    """Return room for all these members. A ring is a power of two, so few sizes are compiled."""
    lag = np.nan_to_num(lags).max(initial=0).clip(0, MOST_LAG)
    ring = 1 << (math.ceil(lag) + BLOCK_MARGIN).bit_length() if lags.size else 0
    return Room(links_for(problem, integrals), ring)


def _may_vanish(problem: "Problem") -> np.ndarray:
    """Say which hidden terms may have the order 0."""
    language = problem.model.language
    explicit = language.explicit_integrals
    return np.array([bool(x.state) or i in explicit for i, x in enumerate(language.hidden)], bool)


def are_usable(problem: "Problem") -> Truth:
    """Say whether amounts that were traced, and so could not be refused, are in their ranges."""
    found, ring = amounts_of(problem), problem.room.ring or np.inf
    lags = found.delays / found.dt
    kernel = problem.formulas.normalisation is not None
    tests = [
        (lags >= 0) & (lags <= ring - BLOCK_MARGIN + 1),
        (jnp.abs(lags - jnp.round(lags)) < 1e-9) | (not problem.scheme.iterates),
        (found.inner > 0) | ((found.inner == 0) & _may_vanish(problem)),
        found.periods > 0,
        (found.normalisations > 0) & (found.order > 0) & ((found.order < 1.001) | (not kernel)),
    ]
    return jnp.concatenate(tests).all()


@np.errstate(over="ignore")  # What overflows is out of its range.
def check_amounts(problem: "Problem", found: Amounts) -> None:
    """Refuse the first amount that is out of its range. They are concrete."""
    language, scheme = problem.model.language, problem.scheme
    found = Amounts(*map(np.atleast_2d, found))
    for state, y0 in zip(problem.model.states, found.y0.T, strict=True):
        _refuse(~np.isfinite(y0), y0, f"y0.{state} is {{:g}}, and must be finite.")
    check_delays(problem, found)
    _check_hidden(problem, found)
    for number, period in enumerate(found.periods.T, 1):
        what = f"event {number} has the period {{:g}}"
        _refuse(~(period > 0), period, f"{what}, so it would fire without end. Give one above 0.")
        short = (MOST_IN_A_STEP * period < found.dt[:, 0] * (1 - 1e-9)) & (not scheme.adapts)
        _refuse(short, period, f"{what}, and a step holds {MOST_IN_A_STEP:,} firings. Lower dt.")
    _check_echoes(problem, found)
    for state, period in zip(problem.model.states, found.angles.T, strict=True):
        _refuse(~(period > 0), period, f"the period of {state} is {{:g}}, and must be above 0.")
    scale = found.normalisations
    _refuse(
        ~((scale > 0) & (scale < np.inf)), scale, "the normalisation is {:g}. Give one above 0."
    )
    if np.ptp(found.order, axis=1).any():
        own = [x.amount for x in language.hidden if x.state]
        shared = [*dict(language.define).values(), *language.constants]
        shared += [event.when for event in language.events if event.when]
        for x in (*shared, *(term.integrand for term in language.hidden)):
            if isinstance(x, Expression) and "order" in x.uses and not any(x is y for y in own):
                raise InputError(
                    f'"{x.text}" uses order, but the states have unequal orders. Name a parameter '
                    "in its place."
                )


def check_delays(problem: "Problem", found: Amounts) -> None:
    for term, delay in zip(problem.model.language.delays, found.delays.T, strict=True):
        what, lag = f"the delay in {term.name} is {{:g}}", delay / found.dt[:, 0]
        _refuse(~(delay >= 0), delay, f"{what}. It must be 0 or more, as no run sees ahead.")
        _refuse(lag > MOST_LAG, lag, f"{what} steps, and the limit is {MOST_LAG:,}. Raise dt.")
        between = (np.abs(lag - lag.round()) > 1e-9) & problem.scheme.iterates
        _refuse(between, delay, f"{what}, but a map has values only at whole steps.")


def _check_echoes(problem: "Problem", found: Amounts) -> None:
    """Refuse a pulse that reads a delayed state just where it made that jump itself."""
    language, gap = problem.model.language, 1.5 * found.dt[:, 0]
    for event, period in zip(language.events, found.periods.T, strict=True):
        reach = {name for _, formula in event.sets for name in language.reach(formula)}
        for term, delay in zip(language.delays, found.delays.T, strict=True):
            if (
                event.every
                and problem.scheme.flow
                and term.name in reach
                and term.state in dict(event.sets)
            ):
                _refuse(
                    (delay > gap) & ((delay + gap) % period < 2 * gap),
                    delay,
                    f"a pulse reads {term.name} at the very time of an earlier one, {{:g}} ago, "
                    f"where {term.state} has two values. Have the pulse keep the one that you mean "
                    "in a state of its own.",
                )


def _check_hidden(problem: "Problem", found: Amounts) -> None:
    scheme, links = problem.scheme, links_for(problem, found.integrals)
    for i, term in enumerate(problem.model.language.hidden):
        what, q, left = (
            f"the order in {term.name} is {{:g}}",
            found.inner[:, i],
            found.integrals[:, i],
        )
        _refuse(~(q >= 0), q, f"{what}, and must be above 0, or 0 itself.")
        _refuse(
            (q == 0) & ~_may_vanish(problem)[i],
            q,
            f"{what}, so it is its own integrand, which leads or may lead to a circular "
            "definition. Give an order above 0, or solve for it and type the result.",
        )
        _refuse(
            (left <= 0) & bool(term.state),
            q,
            f"{what}, and must be below that of {term.state}. For a higher one, give the slope of "
            f"{term.state} a state of its own, and take caputo of that.",
        )
        _refuse(q > MOST_ORDER, q, f"{what}, and the limit is {MOST_ORDER}.")
        if not scheme.allows(np.where(left == 0, 1, left / links[i])).all():
            able = schemes.able_to(np.array([0.5]))
            able = [x for x in able if takes(schemes.kind(x), Feature.HIDDEN)]
            raise InputError(
                f'the scheme "{scheme.name}" takes only order 1, and {term.name} needs memory. '
                f"These schemes can do it: {listed(able)}."
                " So can a tolerance."
            )


def check_listed_times(problem: "Problem") -> None:
    """Refuse a time that is not finite, or that is typed twice. The problem is concrete."""
    for number, event in enumerate(problem.model.language.events, 1):
        times = np.asarray(listed_times(problem, event))
        _refuse(~np.isfinite(times), times, f"event {number} has the time {{:g}}.")
        typed = np.sort([x for x in event.at if isinstance(x, float)])
        _refuse(np.diff(typed) == 0, typed[1:], f"event {number} has the time {{:g}} twice.")


def _refuse(wrong: Numbers, values: Numbers, message: str) -> None:
    if np.any(wrong):
        raise InputError(message.replace("{:g}", f"{values[wrong][0]:.10g}"))
