"""Saltation: the effect on derivatives of a jump in f. It changes no value.

If a change moves the time of a switch by δτ, f gains the impulse −jump·δτ. The step that holds the
switch is taken again with that impulse as a kick, which is zero but has a derivative. The scheme
then carries it forward, through its memory too. At order 1 this is the saltation matrix.
"""

import dataclasses
import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxfrac._common.types import Scalar, States, Step, Tree
from jaxfrac._common.warnings import AccuracyWarning
from jaxfrac.integrate.run import Run
from jaxfrac.problem import Knob, Problem
from jaxfrac.problem.views import has_code, reading
from jaxfrac.schemes.base import Past, Scheme, State, Stepper, System
from jaxfrac.solvers.bisection import bisected
from jaxfrac.tracing import switches
from jaxfrac.tracing.jaxprs import held

_MOST_IN_A_STEP, _HALVINGS = 8, 24
Impulses = tuple[Float[Array, "event state"], Int[Array, " event"]]  # per level, and its switch


class _Search(NamedTuple):
    """So many events are found, up to this `share` of the step, and those `done` at the next."""

    i: Step
    share: Scalar
    done: Bool[Array, " switch"]
    impulses: Impulses


def with_saltation(run: Run) -> Run:
    """Return a plain run with right derivatives where f is infinitely steep, and where it jumps."""
    scheme = run.problem.scheme

    def build(system: System) -> Stepper:
        system = dataclasses.replace(system, tame=True)
        found = switches.Switches(system.f, system.time(0), system.dy0)
        jumps = scheme.flow and found.known  # A map has no time between its steps.
        return _with_impulses(scheme, system, found) if jumps else scheme.build(system)

    return run._replace(scheme_build=build)


def _with_impulses(scheme: Scheme, system: System, found: switches.Switches) -> Stepper:
    def kicked(kick: States) -> Stepper:
        return scheme.build(dataclasses.replace(system, kick=kick))

    calm = kicked(jnp.zeros_like(system.dy0))

    def start(y0: States) -> State:
        state = calm.start(y0)
        return state._replace(extra=(state.extra, lax.stop_gradient(jnp.stack([y0, y0]))))

    def advance(state: State, n: Step, past: Past | None) -> State:
        (extra, earlier), before = state.extra, lax.stop_gradient(state.y)
        state = state._replace(extra=extra)
        after = calm.advance(state, n, past).y
        # The step before may have felt the switch already, in a predictor. That before it has not.
        drift = jnp.where(n > 3, earlier[0] - earlier[1], after - before)
        impulses = held(lambda *x: _impulses(system, found, n, *x), before, after, drift)
        levels = found(system.time(n - 1), state.y)[0][impulses[1]]
        is_map = system.dt == scheme.map_step
        state = kicked(_kick(impulses[0] * ~is_map, levels)).advance(state, n, past)
        return state._replace(extra=(state.extra, jnp.stack([before, earlier[0]])))

    return Stepper(advance, start, calm.convolutions)


@jax.custom_jvp
def _kick(impulses: Float[Array, "event state"], levels: Float[Array, " event"]) -> States:
    return jnp.zeros_like(impulses[0])


@_kick.defjvp
def _kick_jvp(primals: Tree, tangents: Tree) -> tuple[States, States]:
    changes = jnp.where(primals[0].any(axis=1), tangents[1], 0)
    return _kick(*primals), (primals[0] * changes[:, None]).sum(axis=0)


def _impulses(
    system: System, found: switches.Switches, n: Step, before: States, after: States, drift: States
) -> Impulses:
    """Locate the switches of step n, and return the kick for a unit change of each level."""
    dt, scale = system.cast(system.dt), system.step_power(system.order + 1)

    def speed(t: Scalar, y: States) -> States:
        return jnp.where(system.order == 1, dt * system.f(t, y), drift)

    # A step that ends short of a switch may yet be held back by it, as a stage of it went beyond.
    t = system.time(n - 1)
    crossed = (found(t, before)[1] != found(system.time(n), after)[1]).any()
    end = jnp.where(crossed, after, before + speed(t, before))

    def point(share: Array) -> tuple[Scalar, States]:
        return system.time(n - 1 + share), system.cast((1 - share) * before + share * end)

    def differs(low: Array, high: Array) -> Array:
        return found(*point(low))[1] != found(*point(high))[1]

    def event(now: _Search) -> _Search:
        low, high = bisected(lambda a, b: differs(a, b).any(), now.share, one, halvings=_HALVINGS)
        pending, here = differs(low, high) & ~now.done, point(low)
        switch = pending.argmax()
        # Of switches at one time, some only follow another, and some test the states as it does.
        a, b, c, d = (found(*point(x))[0] for x in (low, high, 0 * one, one))
        free = pending & (jnp.abs(b - a) < 0.1 * jnp.abs(d - c))
        slopes = jnp.abs(jax.jvp(lambda y: found(here[0], y)[0], here[1:], (askew,))[1])
        later = free & ((slopes == 0) | (slopes != slopes[switch])) & (now.i < _MOST_IN_A_STEP - 1)
        later = later.at[switch].set(False)
        old, new = (found.continued(here, *point(high), held) for held in (pending, later))
        jump = new - old
        actual, approach, push = (
            jax.jvp(lambda *x: found(*x)[0][switch], here, change)[1]
            for change in ((dt, end - before), (dt, speed(*here)), (0 * dt, scale * jump))
        )
        approach = jnp.where(approach * actual > 0, approach, actual)
        # If the jump turns the orbit back, it slides along the switch, and so must a tangent.
        slides = (push * actual < 0) & (jnp.abs(push) > jnp.abs(approach))
        impulse = jump * jnp.where(slides, -0.5 / push, crossed / approach)
        own = jnp.arange(_MOST_IN_A_STEP) == now.i
        impulses = jnp.where(own[:, None] & jnp.isfinite(impulse), impulse, now.impulses[0])
        done, share = (now.done | pending) & ~later, jnp.where(later.any(), now.share, high)
        which = jnp.where(own, switch, now.impulses[1])
        return _Search(now.i + 1, share, done & later.any(), (impulses, which))

    def goes_on(now: _Search) -> Array:
        return (now.i < _MOST_IN_A_STEP) & differs(now.share, one).any() & jnp.isfinite(end).all()

    one, askew = jnp.ones_like(system.dt), jnp.sqrt(jnp.arange(2, len(end) + 2, dtype=end.dtype))
    none = jnp.zeros((_MOST_IN_A_STEP, len(before)), before.dtype), jnp.zeros(_MOST_IN_A_STEP, int)
    start = _Search(jnp.int32(0), 0 * one, jnp.zeros_like(differs(one, one)), none)
    return lax.while_loop(goes_on, event, start).impulses


def hidden_switch_warning(problem: Problem) -> Callable[[], None]:
    """Return a function that warns if derivatives will miss a jump that is out of sight."""
    read = has_code(problem) and reading(problem, [*map(Knob, problem.params)])
    if not (read and read.hidden & ~switches.TIME and problem.scheme.flow):
        return lambda: None
    return lambda: warnings.warn(
        "the model compares numbers inside a loop, a branch of lax.cond or an argmax. If f jumps "
        "there, exponents and gradients miss the jump's effect. Write it with jnp.where.",
        AccuracyWarning,
        stacklevel=4,
    )
