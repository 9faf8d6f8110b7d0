"""When a problem's pulses are due, and what any event does to the states."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxfrac._common.types import Function, Numbers, Row, Scalar, States, Step, Tree, Truth
from jaxfrac.language.events import Event
from jaxfrac.language.scope import Scope
from jaxfrac.problem import Problem
from jaxfrac.problem.systems import constant
from jaxfrac.schemes.base import System
from jaxfrac.tracing.safe_derivatives import with_safe_derivative

ByEvent = Float[Array, " event"]
Chosen = Bool[Array, " event"]
Counts = Int[Array, " event"]
# The firings that a step on a grid holds, besides one of each event. Beyond, they count as endless.
MOST_IN_A_STEP = 1000
_FEW_TIMES = 32


def never(t: Scalar) -> float:
    """Return a time that no run reaches. It is finite, as a sound state is."""
    return float(jnp.finfo(t.dtype).max) ** 0.5


def rounding(problem: Problem, t: Numbers) -> Numbers:
    """Return how far apart two times near t may be, and still be one."""
    return 8 * jnp.finfo(jnp.asarray(problem.t0).dtype).eps * (jnp.abs(t) + jnp.abs(problem.t0))


def listed_times(problem: Problem, event: Event, near: Numbers = None) -> Float[Array, " time"]:
    """Return an event's times. Of a long list of numbers, only those `near` a time, if given."""
    numbers = jnp.asarray(np.sort([x for x in event.at if isinstance(x, float)]))
    formulas = [constant(problem, x)[None] for x in event.at[len(numbers) :]]
    if near is not None and len(numbers) > _FEW_TIMES:
        numbers = lax.dynamic_slice_in_dim(numbers, jnp.searchsorted(numbers, near), 2)
    return jnp.concatenate([numbers, *formulas])


def due_after(problem: Problem, t: Scalar, or_at: bool = False) -> ByEvent:
    """Return the time at which each pulse is next due, and `never` for the other events."""
    t, found = t + (-2 if or_at else 2) * rounding(problem, t), []
    for event in problem.model.language.events:
        if event.every:
            period = constant(problem, event.every)
            origin = problem.t0 if problem.origin is None else problem.origin
            first = constant(problem, event.first) if event.first else origin + period
            count = jnp.ceil((t - first) / period) if or_at else jnp.floor((t - first) / period) + 1
            found.append(first + jnp.maximum(count, 0) * period)
        else:
            times = listed_times(problem, event, t)
            ahead = times >= t if or_at else times > t
            found.append(jnp.where(ahead, times, never(t)).min(initial=never(t)))
    return jnp.stack(found)


def multiplicities(problem: Problem, due: ByEvent) -> Counts:
    """Return how often each pulse fires when it is due. Listed times that meet all count."""
    found = []
    for event, t in zip(problem.model.language.events, due, strict=True):
        count = jnp.int32(1)
        if event.has_movable_times:
            margin = 2 * rounding(problem, t)
            meet = jnp.abs(listed_times(problem, event, t - margin) - t) <= margin
            count = jnp.maximum(meet.sum(dtype=jnp.int32), 1)
        found.append(count)
    return jnp.stack(found)


class Schedule(NamedTuple):
    """When each pulse is next `due`, and how often it has `fired` at that time already."""

    due: ByEvent
    fired: Counts

    @classmethod
    def starting(cls, due: ByEvent) -> "Schedule":
        return cls(due, jnp.zeros(len(due), jnp.int32))

    def after(self, problem: Problem, chosen: Chosen) -> "Schedule":
        """Return the schedule once the one chosen pulse has fired."""
        fired, t = self.fired + chosen, jnp.where(chosen, self.due, 0).sum()
        done = chosen & (fired >= multiplicities(problem, self.due))
        return Schedule(jnp.where(done, due_after(problem, t), self.due), jnp.where(done, 0, fired))


def after_event(system: System, event: Event, t: Scalar, z: States, row: Row) -> States:
    """Return the stepped states after an event, given those before it and their row."""
    language, found = system.model.language, list(z)

    def new(t: Scalar, row: Row) -> list[Scalar]:
        scope = Scope(language, system.params_at(t), t, row)
        own = [(x, scope.order[language.places[state]]) for state, x in event.sets]
        return [system.cast(scope(x, order=order)).reshape(()) for x, order in own]

    if not event.sets:
        return z
    for (state, _), value in zip(event.sets, with_safe_derivative(new)(t, row), strict=True):
        i = language.places[state]
        found[i] = value + (z[i] - row[i])  # The two differ under another kernel.
    return jnp.stack(found)


def after_chosen_event(system: System, chosen: Chosen, t: Scalar, before: States) -> States:
    """Return the stepped states after the one event that is chosen."""
    z, row = before, system.row(t, before)
    for i, event in enumerate(system.model.language.events):
        z = jnp.where(chosen[i], after_event(system, event, t, before, row), z)
    return z


def after_pulses(system: System, counts: Counts, t: Scalar, z: States) -> States:
    """Return the stepped states after each pulse has fired so many times, in turn."""
    for event, count in zip(system.model.language.events, counts, strict=True):
        if not event.when:
            z = _after_repeats(system, event, count, t, z)
    return z


def _after_repeats(system: System, event: Event, count: Step, t: Scalar, z: States) -> States:
    def once_more(i: Step | int, z: States) -> States:
        return jnp.where(i < count, after_event(system, event, t, z, system.row(t, z)), z)

    if not event.has_movable_times:
        return once_more(0, z)
    return lax.fori_loop(0, len(event.constants) + 1, once_more, z)


def in_turn(
    system: System, holds: Function, waiting: Counts, t: Scalar, z: States
) -> tuple[States, Counts]:
    """Fire each event so many times, and any whose condition that makes true, by the list's order.

    Return the stepped states after them, and how often each fired.
    """
    events, just_after = system.model.language.events, t + 4 * jnp.finfo(t.dtype).eps * jnp.abs(t)

    def fire_next(now: Tree) -> Tree:
        before, waiting, held, fired = now
        own = np.arange(len(events)) == (waiting > 0).argmax()
        z = after_chosen_event(system, own, t, before)
        holding = holds(just_after, z)
        return z, jnp.maximum(waiting - own, holding & ~held), holding, fired + own

    def goes_on(now: Tree) -> Truth:
        return (now[1] > 0).any() & (now[3].sum() < len(events) + MOST_IN_A_STEP)

    waiting = waiting.astype(jnp.int32)
    start = z, waiting, holds(just_after, z) | (waiting > 0), 0 * waiting
    z, _, _, fired = lax.while_loop(goes_on, fire_next, start)
    return z, fired
