"""An observer of the times at which events fire."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxfrac._common.errors import InputError
from jaxfrac._common.types import Rows, Scalar, Step, Steps, Tree
from jaxfrac._common.values import is_traced
from jaxfrac.features.events.schedule import MOST_IN_A_STEP, Schedule, due_after, rounding
from jaxfrac.integrate.fixed_step import Observer
from jaxfrac.integrate.run import Run
from jaxfrac.integrate.segment import Columns
from jaxfrac.language.events import Event
from jaxfrac.problem import Problem, altered
from jaxfrac.problem.systems import constant

MOST_FIRINGS, _FIRST_ROOM, _TRACED_ROOM = 2**24, 256, 2**16  # of each event
_UNFORESEEN = 16  # repeated firings that a traced step holds, beyond those known in advance


class Firings(NamedTuple):
    """The first times of each event, padded with NaN; how many there were; which had no end.

    The times are whole only if the steps had room for the `most_in_a_step` of any event.
    """

    times: Float[Array, "firing event"]
    number: Int[Array, " event"]
    endless: Bool[Array, " event"]
    most_in_a_step: Step


def first_room(problem: Problem, steps: int, traced: bool = False) -> int:
    """Return for how many times to leave room. A traced run cannot be taken again with more."""
    if not problem.model.language.events:
        return 1
    if problem.scheme.adapts:
        return 16 * _FIRST_ROOM if traced else _FIRST_ROOM
    if traced:
        return min((steps + 1) * problem.room.firings, _TRACED_ROOM)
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
    return altered(problem, room=problem.room._replace(firings=1 + repeats))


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


def with_all_times(attempt: Callable[[Problem, int], Tree], problem: Problem, room: int) -> Tree:
    """Return `attempt(problem, room)`, taken again with more room until it lists every firing.

    It returns a `Course`, and then what else it will.
    """
    while True:
        result = attempt(problem, room)
        if (found := result[0].firings) is None:
            return result
        most, in_a_step = int(np.max(found.number)), int(np.max(found.most_in_a_step))
        if most > MOST_FIRINGS:
            raise InputError(
                f"an event fires over {MOST_FIRINGS:,} times, too many to list. End sooner."
            )
        if most <= room and in_a_step <= problem.room.firings:
            return result
        if most > room:
            room = min(max(1 << most.bit_length(), 8 * room), MOST_FIRINGS)
        if in_a_step > problem.room.firings:
            places = 1 << (in_a_step - 1).bit_length()
            problem = altered(problem, room=problem.room._replace(firings=places))


def firings(run: Run, last: int, room: int) -> Observer:
    """Observe the events of a run on a grid, with room for so many times of each."""
    problem, language = run.problem, run.problem.model.language

    def see(seen: Firings, steps: Steps, rows: Rows) -> Firings:
        columns, inside = Columns.of(language, rows), (steps <= last)[:, None]
        sound = jnp.isfinite(columns.values).all(axis=1, keepdims=True)
        counts = jnp.where(inside & sound, columns.counts, 0).astype(jnp.int32)
        earlier = seen.number + jnp.cumsum(counts, 0, jnp.int32) - counts
        turns = np.arange(problem.room.firings, dtype="int32")[:, None]
        hits = turns < counts[:, None]  # (step, firing, event)
        shares = columns.shares.astype(seen.times.dtype)
        times = problem.t0 + (steps[:, None, None] - 1 + shares) * problem.dt
        places = jnp.where(hits, earlier[:, None] + turns, room)
        events = np.arange(len(language.events), dtype="int32")
        return Firings(
            seen.times.at[places, events].add(jnp.where(hits, times, 0), mode="drop"),
            seen.number + counts.sum(0, jnp.int32),
            seen.endless | (inside & columns.endless).any(axis=0),
            jnp.maximum(seen.most_in_a_step, counts.max()),
        )

    def finish(seen: Firings, failed_at: Step) -> Firings:
        used = jnp.arange(room)[:, None] < seen.number
        return seen._replace(times=jnp.where(used, seen.times, jnp.nan))

    none = jnp.zeros(len(language.events), jnp.int32)
    empty = Firings(jnp.zeros((room, len(none))), none, none > 0, jnp.int32(0))
    return Observer(0, last, see(empty, jnp.zeros(1, jnp.int32), run.y0[None]), see, finish)


def pulses(run: Run, end: Scalar, room: int) -> Firings:
    """Return the pulses up to a time. If there is no room for all, `number` is one more."""
    problem = run.problem
    each = jnp.eye(len(problem.model.language.events), dtype=bool)

    def following(now: Schedule, _: None) -> tuple[Schedule, Array]:
        later = jax.vmap(functools.partial(now.after, problem))(each)
        return jax.tree.map(jnp.diagonal, later), now.due

    first = Schedule.starting(due_after(problem, problem.t0, or_at=True))
    times = lax.scan(following, first, length=room + 1)[1]
    fired = times <= end + rounding(problem, end)
    listed, endless = jnp.where(fired, times, jnp.nan)[:-1], jnp.zeros(len(each), bool)
    return Firings(listed, fired.sum(0, jnp.int32), endless, jnp.int32(0))
