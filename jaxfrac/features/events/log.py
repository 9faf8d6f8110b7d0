"""The event log: the times at which a run's events fire. A run without events has none."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxfrac._common.errors import InputError
from jaxfrac._common.types import Scalar, Step
from jaxfrac._common.values import is_traced
from jaxfrac.features.events import Events
from jaxfrac.features.events.schedule import MOST_IN_A_STEP
from jaxfrac.integrate.observer import Observer
from jaxfrac.integrate.result import Result
from jaxfrac.integrate.run import Run
from jaxfrac.integrate.segment import Segment
from jaxfrac.language.events import Event
from jaxfrac.problem import Problem, altered
from jaxfrac.problem.systems import constant

MOST_FIRINGS, _FIRST_ROOM, _TRACED_ROOM = 2**24, 256, 2**16  # of each event
_UNFORESEEN = 16  # repeated firings that a traced step holds, beyond those known in advance


class EventLog(NamedTuple):
    """The first times of each event, padded with NaN; how many there were; which had no end.

    The times are whole only if the steps had room for the `most_in_a_step` of any event.
    """

    times: Float[Array, "firing event"]
    number: Int[Array, " event"]
    endless: Bool[Array, " event"]
    most_in_a_step: Step

    def until(self, t: Scalar) -> "EventLog":
        """Return the log without the firings after a time."""
        late = self.times > t
        times, number = jnp.where(late, jnp.nan, self.times), self.number - late.sum(0, jnp.int32)
        return self._replace(times=times, number=number)


def _listed_in_a_step(problem: Problem) -> int:
    return next(x.listed_in_a_step for x in problem.features if isinstance(x, Events))


def _listing(problem: Problem, firings: int) -> Problem:
    """Return the problem whose steps have room to list so many firings of each event."""
    features = (
        dataclasses.replace(x, listed_in_a_step=firings) if isinstance(x, Events) else x
        for x in problem.features
    )
    return altered(problem, features=tuple(features))


def first_room(problem: Problem, steps: int, traced: bool = False) -> int:
    """Return for how many times to leave room. A traced run cannot be taken again with more."""
    if not problem.model.language.events:
        return 1
    if problem.scheme.adapts:
        return 16 * _FIRST_ROOM if traced else _FIRST_ROOM
    if traced:
        return min((steps + 1) * _listed_in_a_step(problem), _TRACED_ROOM)
    return min(steps + 1, max(_FIRST_ROOM, min(steps // 16, _TRACED_ROOM)))


def with_traced_room(problem: Problem) -> Problem:
    """Return the problem with room for the firings of a step, for a run that is not taken again.

    Reverse mode pays for all that room at each event, so it is no more than the pulses need.
    """
    events = problem.model.language.events
    if not events or problem.scheme.adapts:
        return problem
    with jax.ensure_compile_time_eval():
        counts = [_most_in_a_step(problem, event) for event in events]
    repeats = sum(count - 1 for count in counts if count) + _UNFORESEEN * (None in counts)
    return _listing(problem, 1 + repeats)


def _most_in_a_step(problem: Problem, event: Event) -> int | None:
    """Return how often an event may fire in one step, or None if that is not known in advance."""
    if event.when or is_traced(problem.dt):
        return None
    if event.every:
        ratio = problem.dt / constant(problem, event.every)
        return (
            None if is_traced(ratio) else int(np.ceil(np.clip(ratio - 1e-9, 0.5, MOST_IN_A_STEP)))
        )
    times = np.sort([x for x in event.at if isinstance(x, float)])
    within_a_step = np.searchsorted(times, times + problem.dt * (1 - 1e-9)) - np.arange(len(times))
    return min(int(within_a_step.max(initial=0)) + len(event.constants), MOST_IN_A_STEP)


def with_all_times(
    attempt: Callable[[Problem, int], Result], problem: Problem, room: int
) -> Result:
    """Return `attempt(problem, room)`, taken again with more room until it lists every firing.

    The value of its result has the log as `event_log`.
    """
    while True:
        result = attempt(problem, room)
        if (found := result.value.event_log) is None:
            return result
        most, in_a_step = int(np.max(found.number)), int(np.max(found.most_in_a_step))
        if most > MOST_FIRINGS:
            raise InputError(
                f"an event fires over {MOST_FIRINGS:,} times, too many to list. End sooner."
            )
        if most <= room and in_a_step <= _listed_in_a_step(problem):
            return result
        if most > room:
            room = min(max(1 << most.bit_length(), 8 * room), MOST_FIRINGS)
        if in_a_step > _listed_in_a_step(problem):
            places = 1 << (in_a_step - 1).bit_length()
            problem = _listing(problem, places)


def event_log(run: Run, last: int, room: int) -> Observer:
    """Observe the events of a run on a grid, with room for so many times of each."""
    problem, language = run.problem, run.problem.model.language
    if not language.events:
        return Observer(0, last, None, lambda seen, segment: None)

    def see(seen: EventLog, segment: Segment) -> EventLog:
        steps, columns = segment.steps, segment.jumps
        assert columns
        inside = (steps <= last)[:, None]
        sound = jnp.isfinite(columns.values).all(axis=1, keepdims=True)
        counts = jnp.where(inside & sound, columns.counts, 0).astype(jnp.int32)
        earlier = seen.number + jnp.cumsum(counts, 0, jnp.int32) - counts
        turns = np.arange(_listed_in_a_step(problem), dtype="int32")[:, None]
        hits = turns < counts[:, None]  # (step, firing, event)
        shares = columns.shares.astype(seen.times.dtype)
        times = problem.t0 + (steps[:, None, None] - 1 + shares) * problem.dt
        places = jnp.where(hits, earlier[:, None] + turns, room)
        events = np.arange(len(language.events), dtype="int32")
        return EventLog(
            seen.times.at[places, events].add(jnp.where(hits, times, 0), mode="drop"),
            seen.number + counts.sum(0, jnp.int32),
            seen.endless | (inside & columns.endless).any(axis=0),
            jnp.maximum(seen.most_in_a_step, counts.max()),
        )

    def finish(seen: EventLog, failed_at: Step) -> EventLog:
        used = jnp.arange(room)[:, None] < seen.number
        return seen._replace(times=jnp.where(used, seen.times, jnp.nan))

    none = jnp.zeros(len(language.events), jnp.int32)
    empty = EventLog(jnp.zeros((room, len(none))), none, none > 0, jnp.int32(0))
    return Observer(0, last, see(empty, run.first_segment), see, finish)
