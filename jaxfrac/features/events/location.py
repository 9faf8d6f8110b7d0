"""Where in a step the condition of an event becomes true, and whether it does so without end."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfrac._common.types import Row, Scalar, States, Step, Truth
from jaxfrac.features.events.schedule import Chosen
from jaxfrac.language.expressions import Formula
from jaxfrac.language.scope import Scope
from jaxfrac.schemes.base import System
from jaxfrac.solvers.bisection import bisected
from jaxfrac.tracing.jaxprs import held
from jaxfrac.tracing.safe_derivatives import with_safe_derivative
from jaxfrac.tracing.smooth_pieces import BySwitch, Flags, Pieces

Path = Callable[[Scalar], tuple[Scalar, Row]]  # from a share of the step
_HALVINGS = 12  # Newton's method does the rest.


class Jump(NamedTuple):
    """The stepped states on both sides of an event."""

    t: Scalar
    before: States
    after: States


class Crossing(NamedTuple):
    """The first `event` to fire, at a `share` of the step, by the `switch` that is marked.

    `sweep` is how far that switch's level moves in a step.
    """

    event: Step
    share: Scalar
    switch: Flags
    sweep: Scalar


def same_time(system: System) -> float:
    """Return the share of a step within which two events count as simultaneous."""
    return float(jnp.finfo(system.dtype).eps ** 0.55)


def _holds(system: System, when: Formula, t: Scalar, row: Row) -> Truth:
    value = Scope(system.model.language, system.params_at(t), t, row)(when)
    return jnp.asarray(value).astype(bool).reshape(())


def conditions_hold(system: System, t: Scalar, row: Row) -> Chosen:
    """Say whose conditions hold. That of a pulse never does."""
    events = system.model.language.events
    return jnp.stack([_holds(system, x.when, t, row) if x.when else False for x in events])


class Conditions:
    """The conditions of a model's events. That of a pulse never holds."""

    def __init__(self, system: System, row: Row) -> None:
        self.system, self.events = system, system.model.language.events
        self.pieces = {
            i: Pieces.of(
                with_safe_derivative(functools.partial(_holds, system, event.when)),
                system.time(0),
                row,
            )
            for i, event in enumerate(self.events)
            if event.when
        }
        self.owners = np.array([i for i, (x, _) in self.pieces.items() for _ in x.of_state], int)

    def hold(self, t: Scalar, row: Row) -> Chosen:
        return conditions_hold(self.system, t, row)

    def read(self, t: Scalar, row: Row) -> tuple[BySwitch, BySwitch]:
        """Return how far each switch of the conditions is from switching, and its mode."""
        readings = [(own, own(constants, t, row)) for own, constants in self.pieces.values()]
        offsets = jnp.concatenate([own.offsets(x.levels) for own, x in readings])
        return offsets, jnp.concatenate([x.modes for _, x in readings])

    def level(self, switch: Flags, t: Scalar, row: Row) -> Scalar:
        return jnp.where(switch, self.read(t, row)[0], 0).sum()

    def first(self, path: Path, low: Scalar, sought: Chosen, at_once: Truth) -> Crossing:
        """Find the first of the `sought` after `low`, where one holds already if `at_once`."""
        found = held(functools.partial(self._searched, path), low, sought, at_once)
        level = self.level(found.switch, *path(found.share))
        moves = found.switch.any() & (found.sweep != 0)
        # The share follows the level, which gives a derivative the effect of the event's moving.
        change = jnp.where(moves, level - lax.stop_gradient(level), 0) / jnp.where(
            moves, found.sweep, 1
        )
        follows = jnp.where(at_once & ~moves, low - lax.stop_gradient(low), 0)
        return found._replace(share=found.share - change + follows)

    def _searched(self, path: Path, low: Scalar, sought: Chosen, at_once: Truth) -> Crossing:
        def holds_by(_: Scalar, share: Scalar) -> Truth:
            return (sought & self.hold(*path(share))).any()

        a, b = bisected(holds_by, low, jnp.where(at_once, low, 1), sought.any(), _HALVINGS)
        just_after = jnp.where(at_once, b, b + same_time(self.system))
        event = (sought & self.hold(*path(just_after))).argmax().astype(jnp.int32)
        event = jnp.where(sought[event], event, sought.argmax().astype(jnp.int32))
        margin = jnp.finfo(self.system.dtype).eps ** 0.4
        differs = self.read(*path(a - margin))[1] != self.read(*path(b + margin))[1]
        differs &= self.owners == event
        switch = differs & (jnp.cumsum(differs) == 1)

        def improved(_: Step, now: tuple[Scalar, Array]) -> tuple[Scalar, Array]:
            level, sweep = jax.jvp(
                lambda x: self.level(switch, *path(x)), now[:1], (jnp.ones_like(b),)
            )
            sweep = jnp.nan_to_num(sweep, posinf=0, neginf=0).astype(b.dtype)
            return jnp.where(sweep == 0, b, jnp.clip(now[0] - level / sweep, a, b)), sweep

        share, sweep = lax.fori_loop(0, 2, improved, (b, 0 * b))
        return Crossing(event, share, switch, sweep)

    def on_threshold(
        self, found: Crossing, jump: Jump, later: Jump
    ) -> tuple[Truth, Truth, BySwitch]:
        """Say whether an event leaves the states on its threshold, and whether it would fire again.

        It would if it has put them there, and they go on inwards. If it turns them back, its switch
        is marked with the sign of its level inside. The jump that it would make a little `later`
        tells a ceiling, such as v ← 1, from an event that leaves the level alone, such as v ← v.
        """
        system, (t, before, after) = self.system, jump
        if not self.owners.size:
            return jnp.bool_(False), jnp.bool_(False), jnp.zeros(0, t.dtype)

        def level(t: Scalar, z: States) -> Scalar:
            return self.level(found.switch, t, system.row(t, z))

        (in_time, slopes), inwards = jax.jacfwd(level, (0, 1))(t, before), jnp.sign(found.sweep)
        sizes = jnp.abs(slopes * before).sum() + jnp.abs(in_time * t)
        near = 4 * jnp.abs(level(t, before)) + 16 * jnp.finfo(t.dtype).eps * sizes
        stays = found.switch.any() & (
            jnp.abs(level(t, after)) <= near + 1e-9 * jnp.abs(found.sweep)
        )
        old, new = (inwards * (in_time + (slopes * system.f(t, z)).sum()) for z in (before, after))
        depth = level(later.t, later.before)
        placed = jnp.abs(level(later.t, later.after) - depth) > jnp.abs(depth) / 2
        turned = system.cast(inwards) * found.switch * ((old > 0) & (new <= 0))
        return stays, stays & placed & (new > 0), turned

    def fell_through(self, turned: BySwitch, n: Step, z: States, row: Row) -> Chosen:
        """Say where step n, from z to a row, leads further in at a switch that was `turned`."""
        if not self.owners.size:
            return jnp.zeros(len(self.events), bool)
        t = self.system.time(n - 1)
        start = turned * self.read(t, self.system.row(t, z))[0]
        deeper = turned * self.read(self.system.time(n), row)[0] > 2 * jnp.maximum(start, 0)
        return ((self.owners == np.arange(len(self.events))[:, None]) & deeper).any(axis=1)
