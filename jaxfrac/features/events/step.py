"""A step with events. It is first taken without them, and then mended for each in turn."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxfrac._common.trees import chosen
from jaxfrac._common.types import Row, Scalar, States, Tree, Truth
from jaxfrac.features.events.jump_correction import JumpCorrection
from jaxfrac.features.events.location import Conditions, Crossing, Jump, same_time
from jaxfrac.features.events.schedule import (
    MOST_IN_A_STEP,
    ByEvent,
    Chosen,
    Schedule,
    after_chosen_event,
    due_after,
    never,
    rounding,
)
from jaxfrac.features.events.step_completion import CompletedStep, StepCompletion
from jaxfrac.integrate.segment import ENDLESS, Jumps
from jaxfrac.problem import Problem
from jaxfrac.problem.systems import is_map
from jaxfrac.schemes.base import State, System
from jaxfrac.schemes.wrappers import Output
from jaxfrac.solvers.bounded_while import bounded_while
from jaxfrac.solvers.interpolation import hermite_bend
from jaxfrac.tracing.jaxprs import held

_PROBE = 0.25  # of a step


class Pending(NamedTuple):
    """What events carry from step to step.

    Attributes:
        armed: Whether each condition was false when last seen.
        schedule: The next time of each pulse.
        turned: The switches on which an event has just turned the states back, with the sign of
            their level inside. If the next step leads them further in, they have fallen through.
    """

    armed: Chosen
    schedule: Schedule
    turned: Tree
    correction: JumpCorrection | None


class _Fired(NamedTuple):
    """The step's row so far, and the amendments of its `Output`."""

    columns: Jumps
    amendments: tuple[States, States]


class _Now(NamedTuple):
    """The step is mended up to the share `low`, where the states are `z`."""

    low: Scalar
    z: States
    step_end: CompletedStep
    pending: Pending
    holds: tuple[Chosen, Chosen]  # the conditions at `low`, and at the end
    fired: _Fired


def pending_at_start(problem: Problem, system: System, z: States, row: Row) -> Pending:
    conditions = Conditions(system, row)
    schedule = Schedule.starting(due_after(problem, system.t0))
    none = JumpCorrection.none(z) if problem.scheme.records == "slopes" else None
    turned = jnp.zeros(len(conditions.owners), row.dtype)
    return Pending(~conditions.hold(system.time(0), row), schedule, turned, none)


class EventStep:
    """Step n of a run with events, of which `completion` takes the scheme's part."""

    def __init__(self, problem: Problem, completion: StepCompletion, room: int) -> None:
        """Its row has `room` to list so many firings of each event."""
        self.room = room
        self.problem, self.completion, self.is_map = problem, completion, is_map(problem)
        self.system, self.n, language = completion.system, completion.n, problem.model.language
        self.events = language.events
        repeats = room - 1 if self.system.reversible else MOST_IN_A_STEP
        self.most = len(self.events) + repeats
        self.conditions = Conditions(self.system, jnp.zeros(len(language.places), problem.dtype))

    def __call__(self, pending: Pending) -> tuple[State, Pending, Output]:
        system, z, without_events = (
            self.system,
            self.completion.state.y,
            self.completion.without_events,
        )
        t, zero = system.time(self.n), jnp.zeros_like(z)
        row = system.row(t, without_events.end.y)
        fallen = self.conditions.fell_through(pending.turned, self.n, z, row) & ~pending.armed
        none, counts = jnp.zeros_like(row), jnp.zeros(len(self.events), jnp.int32)
        columns = Jumps.at_one_time(row, none, none, counts, 1, self.room)
        fired = _Fired(_marked_endless(columns, fallen), (zero, zero))
        holds = jnp.zeros_like(pending.armed), self.conditions.hold(t, row)
        pending = pending._replace(turned=jnp.zeros_like(pending.turned), correction=None)
        now = _Now(0 * system.dt, z, without_events, pending, holds, fired)
        if system.reversible:
            now = bounded_while(self._goes_on, self._with_next_event, now, self.most)
        else:
            now = lax.while_loop(self._goes_on, self._with_next_event, now)
        (end, _, left), columns = now.step_end, now.fired.columns
        columns = _marked_endless(columns, self._waiting(now) & self._is_full(now))
        end = end._replace(y=jnp.where(columns.endless.any(), jnp.nan, end.y))
        shown = system.row(t, end.y + left.shown[0] if left else end.y)
        output = Output(columns._replace(values=shown).row, now.fired.amendments)
        return end, now.pending._replace(armed=~now.holds[1], correction=left), output

    def _pulse_shares(self, due: ByEvent) -> ByEvent:
        shares = (due - self.system.t0) / self.system.dt - (self.n - 1)
        at_end = jnp.abs(shares - 1) < self._doubt(due)
        return shares + lax.stop_gradient(jnp.where(at_end, 1 - shares, 0))

    def _doubt(self, due: ByEvent) -> ByEvent:
        """Return the share of a step by which rounding may have moved each pulse."""
        return jnp.minimum(1e-9 + rounding(self.problem, due) / self.system.dt, 0.01)

    def _waiting(self, now: _Now) -> Chosen:
        triggered = now.pending.armed & (now.holds[0] | now.holds[1])
        return triggered | (self._pulse_shares(now.pending.schedule.due) <= 1 + 1e-12)

    def _is_full(self, now: _Now) -> Truth:
        return now.fired.columns.counts.sum() >= self.most

    def _goes_on(self, now: _Now) -> Truth:
        stops = self._is_full(now) | now.fired.columns.endless.any()
        return self._waiting(now).any() & ~stops & jnp.isfinite(now.step_end.end.y).all()

    def _time(self, share: Scalar | int) -> Scalar:
        return self.system.time(self.n - 1 + share)

    def _path(self, now: _Now) -> Callable[[Scalar], States]:
        """Return the stepped states on the rest of the step, as exactly as the scheme has them."""
        system, rise, left = self.system, now.step_end.end.y - now.z, 1 - now.low
        slopes = []
        if self.problem.scheme.degree == 3:
            h = system.cast(left * system.dt)
            ends = (self._time(now.low), now.z), (system.time(self.n), now.step_end.end.y)
            slopes = [h * system.f(t, z) for t, z in ends]

        def at(share: Scalar) -> States:
            u = system.cast((share - now.low) / jnp.where(left > 1e-9, left, 1))
            chord = jnp.where(u < 0.5, now.z + u * rise, now.step_end.end.y + (u - 1) * rise)
            return chord + hermite_bend(u, rise, *slopes) if slopes else chord

        return at

    def _next_pulse(self, now: _Now) -> Crossing:
        """Return the pulse that is next. Of several at one time, it is the first in the list."""
        due = now.pending.schedule.due
        shares = self._pulse_shares(due)
        tied = (shares <= shares.min() + 2 * self._doubt(due)) & (shares <= 1 + 1e-12)
        event = tied.argmax().astype(jnp.int32)
        share = jnp.where(tied & (np.arange(len(due)) == event), shares, 0).sum()
        share = jnp.where(tied.any(), share + lax.stop_gradient(jnp.maximum(now.low - share, 0)), 2)
        return Crossing(event, share, jnp.zeros(len(self.conditions.owners), bool), 0 * share)

    def _next(self, now: _Now, path: Callable[[Scalar], States]) -> Crossing:
        """Return the event that is next. Of several at one time, it is the first in the list."""
        pulse, tie = self._next_pulse(now), same_time(self.system)
        if not self.conditions.owners.size:
            return pulse
        armed, (at_once, later) = now.pending.armed, now.holds
        at_once &= armed
        if not all(event.when for event in self.events):  # Rounding may hide a tie at the end.
            just = jnp.full_like(now.low, 1 + tie)
            beyond = self._hold(just, path(just))
            later |= beyond & (pulse.share == 1) & ~self.is_map
        sought = jnp.where(at_once.any(), at_once, armed & later)
        # In a map, all conditions become true at the step's end.
        sought &= ~self.is_map | (np.arange(len(sought)) == sought.argmax())

        def point(share: Scalar) -> tuple[Scalar, Row]:
            return self._time(share), self.system.row(self._time(share), path(share))

        found = self.conditions.first(point, now.low, sought, at_once.any())
        lead = pulse.share - jnp.where(self.is_map, 1, found.share)
        first = sought.any() & jnp.where(jnp.abs(lead) <= tie, found.event < pulse.event, lead > 0)
        return chosen(first, found, pulse)

    def _jump(self, own: Chosen, t: Scalar, before: States) -> Jump:
        """Return the jump that the one chosen event makes from some states."""
        return Jump(t, before, after_chosen_event(self.system, own, t, before))

    def _with_next_event(self, now: _Now) -> _Now:
        """Apply the next event."""
        system, path, pending = self.system, self._path(now), now.pending
        found = self._next(now, path)
        own = np.arange(len(self.events)) == found.event
        share = jnp.where(self.is_map, 1, found.share)
        # A pulse sees its very own time, which a table of doses may be read at.
        due = jnp.where(own, pending.schedule.due, 0).sum()
        t = jnp.where((due < never(due)) & ~self.is_map, system.cast(due), self._time(share))
        _, before, z = jump = self._jump(
            own, t, jnp.where(self.is_map, now.step_end.end.y, path(share))
        )
        only_records = (own & np.array([event.only_records for event in self.events])).any()
        step_end = self.completion.after(now.step_end, share, jump, only_records)

        # Events whose conditions became true at this same time fire too, whatever this one does.
        just = share + same_time(system) * ~self.is_map
        drift = jnp.where(self.is_map, 0, path(just) - before)
        owed = self._hold(just, before + drift) | now.holds[0]
        later = self._jump(own, self._time(share + _PROBE), path(share + _PROBE))
        stays, stuck, turned = held(self.conditions.on_threshold, found, jump, later)
        stays, stuck = own & stays & ~self.is_map, own & stuck & ~self.is_map
        # Rounding must not arm an event that has left the states on its threshold, now or just now.
        stays_true = stays | (~own & self._hold(just, z + drift))
        at_once = (
            self.conditions.hold(t, system.row(t, z)) | stays_true | (owed & pending.armed & ~own)
        )
        holds = at_once, self._hold(1, step_end.end.y) | (stays_true & (1 - share < 1e-6))
        pending = pending._replace(
            armed=(pending.armed & ~own) | ~at_once,
            schedule=pending.schedule.after(self.problem, own),
            turned=pending.turned + turned * stays.any(),
        )

        columns, (early, late) = now.fired
        columns = _marked_endless(self._recorded(columns, own, share, jump), stuck)
        early += system.cast(jnp.maximum(0.5 - share, 0)) * (z - before)
        late += system.cast(jnp.minimum(0.5 - share, 0) * ~self.is_map) * (z - before)
        return _Now(share, z, step_end, pending, holds, _Fired(columns, (early, late)))

    def _recorded(self, old: Jumps, own: Chosen, share: Scalar, jump: Jump) -> Jumps:
        """Return the step's row with one more firing."""
        system, places = self.system, np.arange(len(old.shares))[:, None]
        shares = jnp.where(own & (places == old.counts), system.cast(share), old.shares)
        before = jnp.where(old.jumped, old.before, system.row(jump.t, jump.before))
        after = system.row(jump.t, jump.after)
        after = jnp.where(old.jumped & (jump.before == jump.after).all(), old.after, after)
        return Jumps(old.values, before, after, old.counts + own, shares)

    def _hold(self, share: Scalar | int, z: States) -> Chosen:
        t = self._time(share)
        return self.conditions.hold(t, self.system.row(t, z))


def _marked_endless(columns: Jumps, events: Chosen) -> Jumps:
    return columns._replace(shares=jnp.where(events, ENDLESS, columns.shares))
