"""The one loop over time. It owns the blocks of steps, the history and failure."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxfrac._common.types import Function, Rows, Scalar, Step, Steps, Tree, Truth
from jaxfrac.derivatives.nan_safe import guarded, unguarded
from jaxfrac.features.inputs import within_inputs
from jaxfrac.integrate.adaptive import watched
from jaxfrac.integrate.buffer import Tape
from jaxfrac.integrate.history_error import MOST_ERROR, history_error, needs_measuring
from jaxfrac.integrate.memory import Memory
from jaxfrac.integrate.run import Run
from jaxfrac.kernels.history import Store
from jaxfrac.problem import system_of
from jaxfrac.schemes.base import State, Stepper, System, history_type

NEVER = np.int32(np.iinfo(np.int32).max)
_FEW_STATES = 16
_Count = tuple[Scalar, Scalar] | None


class Observer(NamedTuple):
    """Reduces the steps `first` to `last` as they are made, in a state of fixed size.

    `see(seen, steps, ys)` returns the next state. It gets whole blocks, which never hold step 0 and
    may reach beyond either end. `finish(seen, failed_at)` returns the result.
    """

    first: int
    last: int | Step
    start: Tree
    see: Callable[[Tree, Steps, Tree], Tree]
    finish: Callable[[Tree, Step], Tree] = lambda seen, failed_at: seen


class _Carry(NamedTuple):
    state: State
    store: Store
    ring: Tree
    seen: Tree
    done: Step
    failed_at: Step


def fold(run: Run, observer: Observer) -> tuple[Tree, ...]:
    """Return what `observer` makes of the run, and the first step that is not finite, or −1.

    A run to a tolerance adds its status, and the number of its own steps.
    """
    if run.problem.scheme.adapts:
        seen, failed_at, *report = watched(run, *observer[:4])
        return observer.finish(seen, failed_at), failed_at, *report
    system = system_of(run.problem, run.horizon or int(observer.last))
    system, tape = dataclasses.replace(system, reversible=run.guard), run.tape(system.steps)
    stepper, call = run.build(system), guarded if run.guard else unguarded
    memory, places = _memory(run, system, stepper, call), np.arange(1, run.block + 1, dtype="int32")

    def block(watched: bool, now: _Carry) -> _Carry:
        state, store, ring, seen, done, failed_at = now
        own, age, length = stepper, done, run.cut and jnp.minimum(run.cut(done), run.block)
        if run.origin:
            own, age = run.build(_later(system, run.origin(done))), done - run.origin(done)
            fresh = own.start(state.y)
            state, store = _chosen(age == 0, (fresh, memory.start(*fresh[:2])), (state, store))

        def advance(state: State, recent: Tree, older: Tree, n: Step) -> State:
            return own.advance(state, n, memory.past(store, recent, older))

        def step(old: Tree, row: Tree) -> tuple[Tree, Tree]:
            (before, recent, count), (i, older) = old, row
            state = call(advance, before, recent, older, age + i, counts=done + i <= observer.last)
            state = state if length is None else _chosen(i <= length, state, before)
            y = run.row(state)[: len(run.y0)] if run.row else jax.tree.leaves(state.y)[0]
            shown = y if count is None or (watched and not run.settle) else None
            return (state, memory.record(recent, state.value), _counted(count, before)), shown

        recent, older = memory.open(store, age)
        count = None if run.guard or run.problem.scheme.memory else (system.cast(0),) * 2
        (state, recent, count), shown = lax.scan(step, (state, recent, count), (places, older))
        store = memory.close(store, recent, length)
        end = done + (run.block if length is None else length)
        failed_at = jnp.minimum(failed_at, _failure(_counted(count, state), shown, done))
        ring = tape.closed(state, ring, end)
        if run.settle:
            state, store, ring, shown = run.settle(state, store, ring, end)
        seen = observer.see(seen, jnp.minimum(done + places, end), shown) if watched else seen
        return _Carry(state, store, ring, seen, end, failed_at)

    state = call(stepper.start, run.start)
    sound = jnp.isfinite(run.y0).all() & within_inputs(run.problem, observer.last * system.dt)
    if run.guard and needs_measuring(run.problem.scheme):  # A traced problem was not refused.
        sound &= history_error(run.problem, system.steps) <= MOST_ERROR
    store = memory.start(*state[:2])
    now = _Carry(state, store, tape.ring, None, jnp.int32(0), jnp.where(sound, NEVER, 0))
    unseen = 0 if run.cut else max(observer.first - 1, 0) // run.block * run.block
    now = _repeated(run, tape, partial(block, False), now, unseen)._replace(seen=observer.start)
    now = _repeated(run, tape, partial(block, True), now, observer.last - unseen)
    failed_at = jnp.where(now.failed_at <= observer.last, now.failed_at, -1)
    return observer.finish(now.seen, failed_at), failed_at


def _memory(run: Run, system: System, stepper: Stepper, call: Function) -> Memory:
    kind, rows = history_type(run.problem.scheme), stepper.convolutions
    return Memory(kind(rows, system.order, system.steps, run.block, call) if rows else None)


def _later(system: System, n: Step) -> System:
    return dataclasses.replace(system, t0=system.t0 + n * system.dt)


def _repeated(
    run: Run, tape: Tape, block: Callable[[_Carry], _Carry], now: _Carry, steps: int | Step
) -> _Carry:
    # Reverse mode keeps the carry of each block, and computes its steps again. It needs no ring.
    again = jax.checkpoint(block, prevent_cse=False) if run.guard else block

    def turn(now: _Carry) -> _Carry:
        return again(now._replace(state=tape.opened(now.state, now.ring, now.done)))

    if isinstance(steps, int) and not steps:
        return now
    if run.cut:
        return lax.while_loop(lambda now: now.done < steps, turn, now)
    return lax.scan(lambda now, _: (turn(now), None), now, length=-(-int(steps) // run.block))[0]


def _counted(count: _Count, state: State) -> _Count:
    """Count a state twice. From the first that is not finite, one count is NaN and one stands.

    They are floats, since a loop that mixes floats and integers would not be vectorised.
    """
    if count is None:
        return None
    y = jax.tree.leaves(state.y)[0]
    # Either form tests the same. Term by term it fuses with a small step, which a reduction cannot.
    probe = (
        sum((0 * x for x in y), count[0] + 1)
        if len(y) <= _FEW_STATES
        else count[0] + 1 + (0 * y).sum()
    )
    return probe, jnp.where(probe > count[1], probe, count[1])


def _failure(count: _Count, ys: Rows, done: Step) -> Step:
    if count is not None:
        return jnp.where(jnp.isnan(count[0]), done + jnp.int32(count[1]), NEVER)
    steps = done + jnp.arange(1, len(ys) + 1, dtype=done.dtype)
    return jnp.where(jnp.isfinite(ys).all(axis=1), NEVER, steps).min()


def _chosen(condition: Truth, new: Tree, old: Tree) -> Tree:
    """Return `new` if the condition holds, else `old`."""
    return jax.tree.map(partial(jnp.where, condition), new, old)


def together(*observers: Observer) -> Observer:
    """Return one observer whose result lists those of several. Each sees all that any needs."""
    return Observer(
        min(x.first for x in observers),
        max(x.last for x in observers),
        [x.start for x in observers],
        lambda seen, *block: [x.see(own, *block) for x, own in zip(observers, seen, strict=True)],
        lambda seen, at: [x.finish(own, at) for x, own in zip(observers, seen, strict=True)],
    )
