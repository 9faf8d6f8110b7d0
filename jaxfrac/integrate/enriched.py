"""A transform that gives a scheme a model's delays and events, and shows the model's own states."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxfrac._common.types import Row, Scalar, States, Step, Tree
from jaxfrac.features.delays.buffer import Delays, Line
from jaxfrac.features.events.schedule import (
    Chosen,
    after_pulses,
    due_after,
    multiplicities,
    rounding,
)
from jaxfrac.features.events.step import EventStep, Pending, pending_at_start
from jaxfrac.features.events.step_completion import Build, Sequels
from jaxfrac.integrate.buffer import Tape
from jaxfrac.integrate.segment import Columns
from jaxfrac.problem import Problem, system_of
from jaxfrac.problem.systems import delays_of, past_at
from jaxfrac.schemes.base import Past, Recalled, State, Stepper, System


class Extra(NamedTuple):
    """What a state has besides the stepped states: the scheme's own extra first."""

    own: Tree
    row: Row
    line: Line | None
    pending: Pending | None


def beginning(problem: Problem, y0: States) -> tuple[States, Row]:
    """Return the stepped states and the row at t0, after any pulse that is due then."""
    system, language = system_of(problem, 1), problem.model.language
    t, z = system.time(0), jnp.pad(y0, (0, sum(problem.room.links)))
    if language.delays:
        pairs = zip(delays_of(problem), language.sources, strict=True)
        past = [past_at(problem, system.t0 - x)[i] for x, i in pairs]
        system = dataclasses.replace(system, recalled=lambda t, y: Recalled(system.cast(past)))
    before = system.row(t, z)
    if not language.events:
        return z, before
    # In a warm start, the run before this one has had any pulse that is due at its end.
    t0 = system.t0 if problem.origin is None else problem.origin
    due: Chosen = due_after(problem, system.t0, or_at=True) <= t0 + 2 * rounding(problem, t0)
    counts = due * multiplicities(problem, jnp.full(len(due), system.t0))
    z = after_pulses(system, counts, t, z)
    after = system.row(t, z)
    return z, Columns.at_one_time(after, before, after, counts, 1, problem.room.firings).row


def enriched(build: Build, problem: Problem, block: int, first: Row) -> Build:
    """Return `build` for a problem with features, whose row at step 0 is `first`."""
    language = problem.model.language
    values = first[: len(language.places)]

    def built(system: System) -> Stepper:
        delays = Delays(problem, system, block, values) if language.delays else None

        def during(line: Line | None, n: Step) -> System:
            recalled = delays.recalled(line, n) if delays and line else None
            return dataclasses.replace(system, recalled=recalled)

        def start(z: States) -> State:
            line = delays.start() if delays else None
            state = build(during(line, jnp.int32(1))).start(z)
            pending = pending_at_start(problem, system, z, values) if language.events else None
            return state._replace(extra=Extra(state.extra, first, line, pending))

        def advance(state: State, n: Step, past: Past | None) -> State:
            (own, _, line, pending), t = state.extra, system.time(n)
            old, here, amends = state._replace(extra=own), during(line, n), None
            if pending:
                sequels = Sequels(problem.scheme, here, build, n, old, past, pending.aftermath)
                new, pending, (columns, amends) = EventStep(problem, sequels)(pending)
                row = columns.row
            else:
                new = build(here).advance(old, n, past)
                row = here.row(t, new.y)
            if delays:
                ends = ((system.time(n - 1), old.y), (t, new.y))[: 2 * delays.cubic]
                node = delays.node(
                    here.row(t, new.y) if amends else row, *(_slope(here, *x) for x in ends)
                )
                line = delays.moved(line, node, amends)
            return new._replace(extra=Extra(new.extra, row, line, pending))

        return Stepper(advance, start, build(system).convolutions)

    return built


def _slope(system: System, t: Scalar, z: States) -> States:
    """Return the slope of the model's states, where the stepped ones are of order 1."""
    slope = system.f(t, z)
    if not (system.rewritten and system.rewritten.kernel):
        return slope
    return jax.jvp(system.row, (t, z), (jnp.ones_like(t), slope))[1]


def tape_of(problem: Problem, block: int, first: Row, steps: int) -> Tape:
    """Return the tape of an enriched run of so many steps."""
    if not problem.model.language.delays:
        return Tape()
    delays = Delays(problem, system_of(problem, steps), block, first)

    def opened(state: State, ring: Tree, done: Step) -> State:
        line = delays.opened(state.extra.line, ring, done)
        return state._replace(extra=state.extra._replace(line=line))

    def closed(state: State, ring: Tree, done: Step) -> Tree:
        return delays.closed(state.extra.line, ring, done)

    return Tape(delays.ring(), opened, closed, delays.sampled)
