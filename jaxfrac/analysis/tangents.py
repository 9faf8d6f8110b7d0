"""Follow tangents along one run, and measure how they grow.

Tangents come from `jvp` of the scheme's own advance. With memory, a tangent has a history of its
own, and each renormalisation applies the same R⁻¹ to all of it.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxfrac import lanes
from jaxfrac.driver import NEVER, Carry, Run, absorbing, chosen
from jaxfrac.gradients import all_finite
from jaxfrac.memory.history import History
from jaxfrac.problem import Problem
from jaxfrac.schemes.base import State

_FEW_TANGENTS = 6


class Settings(NamedTuple):
    """`horizon` is the most steps that the memory spans; with `restart`, it starts again then."""

    tangents: int
    horizon: int
    restart: bool


class Bundle(NamedTuple):
    """An orbit with its tangents, whose arrays have one more axis in front.

    `logs` sums the logarithms of their growth. `strain` is 1 once a renormalisation came so late
    that digits were lost, else 0.
    """

    orbit: Any
    tangents: Any
    logs: Array
    strain: Array


def _pushed(function: Callable[[Any], Any], point: Any, tangents: Any) -> tuple[Any, Any, Any]:
    """Return the value of `function`, the images of the tangents, and its second result."""

    def one(tangent: Any) -> Any:
        return jax.jvp(function, (point,), (tangent,), has_aux=True)

    return jax.vmap(one, out_axes=(None, 0, None))(tangents)


def _orthonormalised(vectors: Array) -> tuple[Array, Array, Array]:
    """Return Q.T, R⁻¹.T and |diag R|, where `vectors`.T = QR. A vector of length zero stays."""
    identity = jnp.eye(len(vectors), dtype=vectors.dtype)
    if len(vectors) > _FEW_TANGENTS:
        r = jnp.linalg.qr(vectors.T, mode="r")
        lengths = jnp.abs(jnp.diagonal(r))
        divided = functools.partial(solve_triangular, r.T + jnp.diag(lengths == 0), lower=True)
        return divided(vectors), divided(identity), lengths
    # Gram–Schmidt vectorises over members, which LAPACK's QR does not.
    done: list[tuple[Array, Array, Array]] = []
    for vector, mix in zip(vectors, identity, strict=True):
        for earlier, earlier_mix, _ in done:
            overlap = jnp.sum(vector * earlier)
            vector, mix = vector - overlap * earlier, mix - overlap * earlier_mix
        length = jnp.sqrt(jnp.sum(vector**2))
        scale = 1 / jnp.where(length == 0, 1, length)
        done.append((scale * vector, scale * mix, length))
    rows, mixes, lengths = map(jnp.stack, zip(*done, strict=True))
    return rows, mixes, lengths


def _mixed(mix: Array, tangents: Array) -> Any:
    """Return `mix` applied along the first axis."""
    if len(mix) > _FEW_TANGENTS:
        return jnp.tensordot(mix, tangents, 1, precision=lax.Precision.HIGHEST)
    mix = mix.reshape(mix.shape + (1,) * (tangents.ndim - 1))
    return sum(mix[:, i] * tangents[i : i + 1] for i in range(len(mix)))


def _directions(count: int, states: int, dtype: Any) -> np.ndarray:
    """Return orthonormal rows in general position: an axis may lie in an invariant subspace."""
    random = np.random.RandomState(0).standard_normal((states, count))
    return np.linalg.qr(random)[0].T.astype(dtype)


def _renormalised(bundle: Bundle, memory: bool) -> Bundle:
    vectors = bundle.tangents.state.y
    rows, mix, lengths = _orthonormalised(vectors)
    limits = jnp.finfo(vectors.dtype)
    sound = (lengths > limits.tiny**0.45) & (lengths < limits.max**0.45)
    if len(vectors) > 1:
        sound &= lengths > limits.eps**0.6 * jnp.abs(vectors).max(axis=1)
    if memory:  # A tangent of length zero lives on in its history.
        lengths = jnp.where(lengths == 0, 1, lengths)
    else:  # It is gone, as at a superstable point: count −∞, and go on with a new one.
        rows = jnp.where(
            lengths[:, None] == 0, _directions(len(rows), rows.shape[1], rows.dtype), rows
        )
    others = bundle.tangents._replace(state=bundle.tangents.state._replace(y=None))
    others = jax.tree.map(functools.partial(_mixed, mix), others)
    tangents = others._replace(state=others.state._replace(y=rows))
    strain = jnp.where(sound.all(), bundle.strain, 1)
    return Bundle(bundle.orbit, tangents, bundle.logs + jnp.log(lengths), strain)


class _Leg(NamedTuple):
    """How to go from one renormalisation to the next, on a bundle in some inner form.

    `advance(inner, done, length, failed_at)` returns the next inner form and `failed_at`, which
    `pinpoint(bundle, failed_at)` makes exact at the end.
    """

    advance: Callable[[Any, Array, Array, Array], tuple[Any, Array]]
    enter: Callable[[Bundle], Any] = lambda bundle: bundle
    leave: Callable[[Any], Bundle] = lambda bundle: bundle
    pinpoint: Callable[[Bundle, Array], Array] = lambda _, failed_at: failed_at


def _leg_without_memory(run: Run, bundle: Bundle, interval: Array) -> _Leg:
    """Failure is looked for only after a leg. An orbit that fails stays at the leg's start."""

    def step(now: Bundle, n: Array) -> Bundle:
        def advance(carry: Carry) -> tuple[Carry, None]:
            return Carry(run.stepper.advance(carry.state, n, None)), None

        orbit, tangents, _ = _pushed(advance, now.orbit, now.tangents)
        return now._replace(orbit=Carry(absorbing(now.orbit.state, orbit.state)), tangents=tangents)

    apart = lanes.Steps(bundle, step, lambda now, _: _renormalised(now, memory=False))

    def advance(start: Bundle, done: Array, length: Array, failed_at: Array) -> tuple[Any, Array]:
        def one(old: tuple[Bundle, Array], _: None) -> tuple[Any, None]:
            new = apart.steps[0](old[0], done + old[1] + 1), old[1] + 1
            return chosen(old[1] < length, new, old), None

        now, _ = lax.while_loop(  # Steps go in pairs, which spares a copy of the bundle.
            lambda old: old[1] < length,
            lambda old: lax.scan(one, old, length=2)[0],
            (start, jnp.int32(0)),
        )
        failed_at = jnp.minimum(
            failed_at, jnp.where(all_finite(now.orbit.state.y), NEVER, done + 1)
        )
        now = now._replace(orbit=chosen(failed_at == NEVER, now.orbit, start.orbit))
        return apart.steps[1](now, done), failed_at

    def pinpoint(bundle: Bundle, first: Array) -> Array:
        def again(i: Array, now: tuple[State, Array]) -> tuple[State, Array]:
            state = absorbing(now[0], run.stepper.advance(now[0], now[1], None))
            return state, now[1] + all_finite(state.y)

        start = (bundle.orbit.state, jnp.where(first == NEVER, 1, first))
        return jnp.where(first == NEVER, NEVER, lax.fori_loop(0, interval, again, start)[1])

    return _Leg(advance, apart.split, apart.join, pinpoint)


def _leg_with_memory(run: Run, settings: Settings) -> _Leg:
    classical = run.system.order == 1

    def advance(now: Bundle, done: Array, length: Array, failed_at: Array) -> tuple[Any, Array]:
        # The step at which the memory began. At order 1 a scheme without a history has none.
        began = done - done % settings.horizon if settings.restart else jnp.int32(0)
        if run.history is None:
            began = jnp.where(classical.all(), done, began)
        here, both = run, (now.orbit, now.tangents)
        if settings.restart or run.history is None:
            here = run.from_step(began)
            fresh = _started(here, now.orbit.state.y, now.tangents.state.y)
            both = chosen(began == done, fresh, both)

        def block(carry: Carry) -> tuple[Carry, Array]:
            carry, _, failure = here.block(carry, done - began, length)
            return carry, failure

        orbit, tangents, failure = _pushed(block, *both)
        if run.history is not None and not settings.restart:
            tangents = _without_classical_memory(run.history, tangents, classical)
        now = _renormalised(now._replace(orbit=orbit, tangents=tangents), memory=True)
        return now, jnp.minimum(failed_at, jnp.where(failure == NEVER, NEVER, failure + began))

    return _Leg(advance)


def _without_classical_memory(history: History, tangents: Carry, classical: Array) -> Carry:
    """Start the tangent's history anew for the states of order 1, where that changes nothing.

    Kept as y_0 + Σ f, a tangent that shrinks exponentially would soon be all rounding error, and
    every negative exponent would come out as zero.
    """
    state = tangents.state
    fresh = state.y, jax.vmap(history.start)(state.value)
    return Carry(state, *chosen(classical, fresh, tangents[1:]))


def _started(run: Run, y0: Array, directions: Any) -> tuple[Carry, Carry]:
    return _pushed(lambda y: (run.start(y), None), y0, directions)[:2]


def growth(
    problem: Problem, settings: Settings, marks: Array, interval: Array
) -> tuple[Array, ...]:
    """Run to each step of `marks` in turn, and renormalise at least every `interval` steps.

    Return the logarithm of each tangent's growth between marks (mark, tangent), the step of
    failure or −1, and whether a shorter interval was needed.
    """
    run = Run(problem, settings.horizon)
    directions = _directions(settings.tangents, len(run.y0), run.y0.dtype)
    if settings.restart and settings.tangents == len(run.y0):  # as the literature starts
        directions = np.eye(settings.tangents, dtype=run.y0.dtype)
    zeros = jnp.zeros(settings.tangents, run.y0.dtype)
    bundle = Bundle(*_started(run, run.y0, directions), zeros, run.system.cast(0))
    if run.has_memory:
        leg, interval = _leg_with_memory(run, settings), jnp.minimum(interval, run.length)
    else:
        leg = _leg_without_memory(run, bundle, interval)

    def to_mark(now: Any, mark: Array) -> tuple[Any, Array]:
        def one_leg(now: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
            inner, done, failed_at = now
            length = jnp.minimum(interval, mark - done)
            if settings.restart:
                length = jnp.minimum(length, settings.horizon - done % settings.horizon)
            inner, failed_at = leg.advance(inner, done, length, failed_at)
            return inner, done + length, failed_at

        start = (leg.enter(now[0]._replace(logs=zeros)), *now[1:])
        inner, done, failed_at = lax.while_loop(lambda now: now[1] < mark, one_leg, start)
        bundle = leg.leave(inner)
        return (bundle, done, failed_at), bundle.logs

    (bundle, _, failed_at), logs = lax.scan(
        to_mark, (bundle, jnp.int32(0), jnp.int32(NEVER)), marks
    )
    failed_at = leg.pinpoint(bundle, failed_at)
    return logs, jnp.where(failed_at == NEVER, -1, failed_at), bundle.strain > 0
