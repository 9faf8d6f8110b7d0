"""The one time loop, for one trajectory: blocks of steps, saving and failure."""

import copy
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfrac import lanes
from jaxfrac.gradients import all_finite, guarded
from jaxfrac.memory.history import HISTORIES, History
from jaxfrac.problem import Problem
from jaxfrac.schemes.base import Past, State

NEVER = np.int32(np.iinfo(np.int32).max)  # The step at which a sound run fails.
_BLOCK, _WIDE_BLOCK, _PLAIN_BLOCK = 8, 16, 32


class Carry(NamedTuple):
    """All that a run remembers: its state, its values at t0 and its history's store."""

    state: State
    y0: Any = None
    store: Any = None


class Saves(NamedTuple):
    """The steps to save: `first`, then one in `every`, and always `last`."""

    first: int
    every: int
    last: int

    @property
    def size(self) -> int:
        return -((self.first - self.last) // self.every) + 1

    def steps(self, xp: Any = np) -> Any:
        return xp.minimum(self.first + self.every * xp.arange(self.size), self.last)


def _unguarded(function: Callable[..., Any], *args: Any, counts: Any = True) -> Any:
    return function(*args)


class Run:
    """A problem made ready for `steps` steps. `guard` protects gradients from a blow-up."""

    def __init__(self, problem: Problem, steps: int, guard: bool = False) -> None:
        self.system = system = problem._system(steps)
        self.scheme, self.stepper = problem.scheme, problem.scheme.build(system)
        self.call = guarded if guard else _unguarded
        block = _WIDE_BLOCK if problem._wide else _BLOCK
        self.unroll = 8 if problem._wide else 1  # On a GPU, each turn of a loop is a launch.
        self.history: History | None = None
        if self.stepper.convolutions:
            kind = HISTORIES[getattr(problem.scheme, "history", "fast")]
            rows = self.stepper.convolutions
            self.history = kind(rows, system.order, steps, system.dtype, block, self.call)
        self.length = block if self.has_memory else min(_PLAIN_BLOCK, steps)
        # Traced knobs could not be refused, so a run with one out of range fails at its start.
        # The slack lets a difference quotient straddle order 1.
        valid = problem.scheme.allows(system.order, slack=1e-3).all() & (system.dt > 0)
        self.y0 = jnp.where(valid, system.cast(problem.y0), jnp.nan)

    @property
    def has_memory(self) -> bool:
        return self.scheme.memory or self.history is not None

    def from_step(self, n: Array) -> "Run":
        """Return the run whose step 0 is at the time of this one's step n."""
        later = copy.copy(self)
        later.system = dataclasses.replace(self.system, t0=self.system.t0 + n * self.system.dt)
        later.stepper = self.scheme.build(later.system)
        return later

    def start(self, y0: Array) -> Carry:
        """Return the carry at step 0."""
        state = self.call(self.stepper.start, y0)
        if self.history is None:
            return Carry(state)
        return Carry(state, state.y, self.call(self.history.start, state.value))

    def block(self, carry: Carry, done: Array, length: Any = None) -> tuple[Carry, Array, Array]:
        """Take the `self.length` steps that follow step `done`.

        Return the carry, the steps' values, and the first of the steps that failed, or `NEVER`.
        For a scheme with memory, a traced `length` cuts the block short.
        """
        steps = done + jnp.arange(1, self.length + 1, dtype=jnp.int32)
        if self.has_memory:
            carry, ys = self._block_with_memory(carry, done, length)
            return carry, ys, jnp.where(jnp.isfinite(ys).all(axis=1), NEVER, steps).min()
        apart = lanes.Steps(carry.state, lambda state, n: self.stepper.advance(state, n, None))

        def step(now: tuple[State, Array], n: Array) -> tuple[tuple[State, Array], State]:
            state = self.call(apart.steps[0], now[0], n, counts=n <= self.system.steps)
            return (state, _count_finite(now[1], state.y)), state

        start = (apart.split(carry.state), self.system.cast(1))
        (state, count), states = lax.scan(step, start, steps, unroll=self.unroll)
        return Carry(apart.join(state)), apart.join(states).y, _counted_failure(count, done)

    def skip(self, carry: Carry, blocks: int) -> tuple[Carry, Array]:
        """Take the first `blocks` blocks of a scheme without memory, as fast as they go.

        Failure is looked for only after each block. A run that fails stops before that block, which
        `block` can then take again. Return the carry and its step.
        """

        def advance(state: State, n: Array) -> State:
            return absorbing(state, self.stepper.advance(state, n, None))

        apart = lanes.Steps(carry.state, advance)

        def block(number: Array, now: tuple[State, Array]) -> tuple[State, Array]:
            done = jnp.int32(number * self.length)
            state = lax.fori_loop(
                0,
                self.length,
                lambda i, x: apart.steps[0](x, done + jnp.int32(i) + 1),
                now[0],
                unroll=self.unroll,
            )
            return chosen((now[1] == done) & all_finite(state.y), (state, done + self.length), now)

        state, done = lax.fori_loop(0, blocks, block, (apart.split(carry.state), jnp.int32(0)))
        return Carry(apart.join(state)), done

    def _block_with_memory(self, carry: Carry, done: Array, length: Any) -> tuple[Carry, Array]:
        history: Any = self.history  # None if the scheme keeps its past in its state.

        def advance(state: State, recent: Any, older: Any, n: Array) -> State:
            past = history and Past(carry.y0, tuple(older + history.within(recent)))
            return self.stepper.advance(state, n, past)

        def step(now: tuple[State, Any], row: Any) -> tuple[Any, Array]:
            i, older = row
            n = done + 1 + i
            state = self.call(advance, *now, older, n, counts=n <= self.system.steps)
            if length is not None:
                state = chosen(i < length, state, now[0])
            return (state, history and jnp.concatenate([state.value[None], now[1][:-1]])), state.y

        older = history and history.open(carry.store, done)
        recent = history and jnp.zeros((self.length, len(self.y0)), self.y0.dtype)
        places = np.arange(self.length, dtype=np.int32)
        (state, recent), ys = lax.scan(step, (carry.state, recent), (places, older))
        store = history and history.close(carry.store, recent, length)
        return Carry(state, carry.y0, store), ys


def absorbing(old: State, new: State) -> State:
    """Return `new`, in which a value that was not finite stays so, even in a map such as 1/x."""
    return new._replace(y=new.y + 0 * old.y)


def chosen(condition: Array, new: Any, old: Any) -> Any:
    """Return the pytree `new` if the condition holds, else `old`."""
    return jax.tree.map(functools.partial(jnp.where, condition), new, old)


def _count_finite(count: Array, y: Any) -> Array:
    """Count a step with the values `y`, an array or its elements.

    The count starts at 1. At the first step that is not finite it changes sign and stops. It is a
    float because XLA does not vectorise a loop that mixes floats and integers.
    """
    counted = count + 1
    for part in jax.tree.leaves(y):
        counted = jnp.where(jnp.isfinite(part).all(), counted, -count)
    return jnp.where(count > 0, counted, count)


def _counted_failure(count: Array, done: Array) -> Array:
    """Return the step of failure, or `NEVER`, from a count that began after step `done`."""
    return jnp.where(count > 0, NEVER, done - count.astype(jnp.int32))


def record(problem: Problem, saves: Saves, guard: bool = False) -> tuple[Array, Array]:
    """Run to `saves.last`. Return the saved values (save, state) and the step of failure, or −1.

    Values from a failure on are NaN. Blocks always start at multiples of their length, so what is
    saved has no effect on the values.
    """
    run = Run(problem, saves.last, guard)
    first, every, last = saves
    quiet = max(first - 1, 0) // run.length  # Blocks before the first save store nothing.
    blocks = -(-last // run.length) - quiet
    # The others run in groups, each of which keeps only the few rows that may be saved.
    groups = -(-blocks // max(1, every // run.length))
    per_group = -(-blocks // groups)
    span = per_group * run.length
    width = -(-span // every) + 1

    def first_save_after(step: Array) -> Array:
        return jnp.maximum((step - first) // every + 1, 0)

    def block(now: Any, _: None) -> tuple[Any, Array]:
        carry, failed_at, done = now
        carry, ys, failure = run.block(carry, done - behind)
        return (carry, jnp.minimum(failed_at, failure), done + run.length), ys

    def group(now: Any, _: None) -> tuple[Any, Array]:
        index = first_save_after(now[2]) + jnp.arange(width, dtype=jnp.int32)
        wanted = jnp.minimum(first + every * index, last)

        def pick(both: Any, _: None) -> tuple[Any, None]:
            place = wanted - both[0][2] - 1
            now, ys = block(both[0], None)
            rows = jnp.where((place >= 0)[:, None], ys[jnp.clip(place, 0, run.length - 1)], both[1])
            return (now, rows), None

        return _scan(pick, (now, jnp.zeros((width, len(run.y0)), run.y0.dtype)), per_group)[0]

    now = (run.start(run.y0), jnp.where(jnp.isfinite(run.y0).all(), NEVER, 0), jnp.int32(0))
    behind: Any = 0  # A run that failed unseen takes that block again, to find the step.
    if quiet and run.has_memory:
        now, _ = _scan(lambda now, _: (block(now, None)[0], None), now, quiet)
    elif quiet:
        carry, done = run.skip(now[0], quiet)
        behind = quiet * run.length - done
        latest = jnp.where(behind > 0, done + run.length, NEVER)
        now = (carry, jnp.minimum(now[1], latest), jnp.int32(quiet * run.length))
    steps = saves.steps(jnp)
    if every == 1:
        now, rows = _scan(block, now, blocks)
        rows = rows.reshape(-1, len(run.y0))[max(first, 1) - 1 - quiet * run.length :]
        values = rows[: last - max(first, 1) + 1]
    else:
        now, rows = lax.scan(group, now, length=groups)
        later = steps[1:] if first == 0 else steps
        home = (later - 1 - quiet * run.length) // span
        index = jnp.arange(saves.size - len(later), saves.size)
        values = rows[home, index - first_save_after(quiet * run.length + home * span)]
    if first == 0:
        values = jnp.concatenate([run.y0[None], values])
    failed_at = now[1]
    values = jnp.where((steps < failed_at)[:, None], values, jnp.nan)
    return values, jnp.where(failed_at <= last, failed_at, -1)


def _scan(body: Callable[..., Any], start: Any, blocks: int) -> Any:
    """Scan over blocks. Reverse mode keeps the carry of each, and computes its steps again."""
    return lax.scan(jax.checkpoint(body, prevent_cse=False), start, length=blocks)
