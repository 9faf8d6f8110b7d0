"""A transform that carries tangents along a run, and an observer of their growth.

Tangents come from `jvp` of the scheme's own advance, and each array becomes a `Pair`.
With memory, a tangent has a history of its own, and each renormalisation applies R⁻¹ to all of it.
"""

import functools
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular
from jaxtyping import Float, Int

from jaxfrac._common.types import Function, Scalar, States, Step, Steps, Tree, Truth
from jaxfrac.derivatives.saltation import differentiable
from jaxfrac.integrate.buffer import Tape
from jaxfrac.integrate.fixed_step import Observer, fold
from jaxfrac.integrate.run import Run
from jaxfrac.kernels.history import Store, product
from jaxfrac.problem import system_of
from jaxfrac.problem.features import Feature
from jaxfrac.schemes.base import Past, State, Stepper, System, is_one_step_at_order_1
from jaxfrac.solvers.householder import householder_qr
from jaxfrac.tracing.safe_derivatives import tamed

_FEW_TANGENTS = 6
Vectors: TypeAlias = Float[Array, "tangent state"]
Mix: TypeAlias = Float[Array, "tangent tangent"]


class Pair(NamedTuple):
    """An array of the orbit, and that of its tangents."""

    orbit: Float[Array, "..."]
    tangents: Float[Array, "tangent ..."]


class _Growth(NamedTuple):
    """What is seen of a block: the orbit's end, each tangent's growth, and if no digit was lost."""

    y: States
    logs: Float[Array, "*mark tangent"]
    sound: Truth


def restarted(run: Run, interval: int) -> Run:
    """Return the run whose memory starts anew every `interval` steps."""
    return run._replace(
        horizon=interval,
        origin=lambda done: done - done % interval,
        cut=lambda done: interval - done % interval,
    )


def with_tangents(run: Run, count: int, marks: Int[Array, " mark"]) -> Run:
    """Return the run with `count` tangents, renormalised after each block and at each mark."""
    problem, states, restarts = run.problem, len(run.problem.y0), run.origin is not None
    start, tape = run.start, run.tape(run.horizon or 1)
    plain = problem.scheme.build(system_of(problem, 1))
    classical = (system_of(problem, 1).order == 1) & (Feature.VARIABLE not in problem.features)
    classical &= is_one_step_at_order_1(problem.scheme, plain)
    directions = _directions(min(count, states), states, start.dtype)
    if restarts and count == states:  # as the literature starts
        directions = np.eye(count, dtype=start.dtype)
    directions = np.pad(directions, ((0, count - len(directions)), (0, len(start) - states)))

    def build(system: System) -> Stepper:
        stepper = run.build(system)
        one = jnp.ones_like(system.dt)
        firsts = [system.cast(x.first(one, one) if x.first else 0) for x in stepper.convolutions]

        def advance(state: Tree, n: Step, past: Past | None) -> State:
            if past and not restarts:
                # At order 1 a tangent needs no past. Kept as y_0 + Σ f, one that shrinks would soon
                # be all rounding error, and every negative exponent would come out as zero.
                y, value = state.y.tangents, state.value.tangents
                anew = Past(y, tuple(first * value for first in firsts))
                past = _each(functools.partial(_forgetting, classical), past, anew)
            return _pushed(lambda state, past: stepper.advance(state, n, past), state, past)

        return Stepper(advance, functools.partial(_pushed, stepper.start), stepper.convolutions)

    def cut(done: Step) -> Step:
        ahead = jnp.where(marks > done, marks, marks[-1]).min() - done
        return jnp.minimum(ahead, run.cut(done)) if run.cut else ahead

    if problem.scheme.memory and not plain.convolutions and not restarts:  # The same, for it all.
        run = run._replace(origin=lambda done: jnp.where(classical.all(), done, 0))
    memory = problem.scheme.memory or bool(plain.convolutions) or bool(tape.sampled)
    settle = functools.partial(_renormalised, memory, tape.sampled)
    start, own = Pair(start, jnp.asarray(directions)), _with_tangents(tape, count)
    return run._replace(
        build=build, start=start, cut=cut, settle=settle, row=None, tape=lambda _: own
    )


def _with_tangents(tape: Tape, count: int) -> Tape:
    """The past is part of the state, so each tangent starts with a change of it too."""
    if tape.ring is None:
        return tape

    def pushed(function: Function) -> Function:
        return lambda state, ring, step: _pushed(lambda *x: function(*x, step), state, ring)

    # Waves of all lengths, in general position
    nodes = -jnp.arange(len(tape.ring), 0, -1, dtype=tape.ring.dtype)[:, None, None]
    rates, phases = np.random.RandomState(0).uniform(0, 6, (2, count, 1, 1, tape.ring.shape[-1]))
    waves = jnp.sin(
        phases + (3 + rates) * (1 + np.arange(count))[:, None, None, None] * jnp.log(1 - nodes)
    )
    changes = jnp.where(
        (np.arange(tape.ring.shape[1])[:, None] == 0) & (nodes > -len(nodes)), waves, 0
    )
    return Tape(
        Pair(tape.ring, changes.astype(nodes.dtype)), pushed(tape.opened), pushed(tape.closed)
    )


def growth(run: Run, marks: Int[Array, " mark"]) -> Observer:
    """Observe the logarithm of each tangent's growth up to each mark, from the one before it.

    The result is those logarithms, and whether a shorter block was needed.
    """

    def see(seen: _Growth, steps: Steps, block: _Growth) -> _Growth:
        own = jnp.arange(len(marks)) == (marks < steps[-1]).sum()
        logs = seen.logs + jnp.where(own[:, None], block.logs, 0)
        return _Growth(block.y, logs, seen.sound & block.sound)

    def finish(seen: _Growth, failed_at: Step) -> tuple[Array, Truth]:
        # An orbit may leave a point where f is infinitely steep. One that stays has no exponent.
        system = system_of(run.problem, 1)
        f = functools.partial(system.f, system.time(marks[-1]))
        slopes = [jax.jvp(tamed(f, x), (seen.y,), (run.start.tangents[0],))[1] for x in (0, 1)]
        steep = (jnp.abs(slopes[0] - slopes[1]) > 1e-4 * jnp.abs(slopes[0])).any()
        return seen.logs.at[-1].add(jnp.where(steep, jnp.nan, 0)), ~seen.sound

    logs = jnp.zeros((len(marks), len(run.start.tangents)), run.problem.dtype)
    return Observer(0, marks[-1], _Growth(run.start.orbit, logs, jnp.bool_(True)), see, finish)


def _each(function: Function, *trees: Tree) -> Tree:
    return jax.tree.map(function, *trees, is_leaf=lambda x: isinstance(x, Pair))


def _forgetting(classical: Array, old: Pair, new: Vectors) -> Pair:
    return Pair(old.orbit, jnp.where(classical, new, old.tangents))


def _pushed(function: Function, *args: Tree) -> Tree:
    """Apply `function` to the orbit, and its derivative to the tangents."""
    point, tangents = _each(lambda x: x.orbit, args), _each(lambda x: x.tangents, args)

    def push(given: Tree) -> Tree:  # An integer has no tangent.
        none = functools.partial(np.zeros, dtype=jax.float0)
        given = jax.tree.map(lambda x, t: none(jnp.shape(x)) if t is None else t, point, given)
        result, images = jax.jvp(function, point, given)
        return result, jax.tree.map(lambda t: None if t.dtype == jax.float0 else t, images)

    return jax.tree.map(Pair, *jax.vmap(push, out_axes=(None, 0))(tangents))


def _renormalised(
    memory: bool, sampled: Function | None, state: Tree, store: Store, ring: Tree, step: Step
) -> tuple[State, Store, Tree, _Growth]:
    vectors = state.y.tangents
    if sampled:
        past = jax.vmap(lambda ring: sampled(ring, step, 16 + 4 * len(vectors)))(ring.tangents)
        vectors = jnp.concatenate([vectors, past], axis=1)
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
    y = Pair(state.y.orbit, rows[:, : len(state.y.orbit)])
    state = _each(functools.partial(_mixed, mix, 0), state._replace(y=None))._replace(y=y)
    store = _each(functools.partial(_mixed, mix, -2), store)
    return (
        state,
        store,
        ring and _mixed(mix, 0, ring),
        _Growth(y.orbit, jnp.log(lengths), sound.all()),
    )


def _orthonormalised(vectors: Vectors) -> tuple[Vectors, Mix, Float[Array, " tangent"]]:
    """Return Q.T, R⁻¹.T and |diag R|, where `vectors`.T = QR. A vector of length zero stays."""
    identity = jnp.eye(len(vectors), dtype=vectors.dtype)
    if len(vectors) > _FEW_TANGENTS:
        r = jnp.linalg.qr(vectors.T, mode="r")
        lengths = jnp.abs(jnp.diagonal(r))
        divided = functools.partial(solve_triangular, r.T + jnp.diag(lengths == 0), lower=True)
        return divided(vectors), divided(identity), lengths
    # Gram–Schmidt vectorises over members, which LAPACK's QR does not.
    done: list[tuple[States, Array, Scalar]] = []
    for vector, mix in zip(vectors, identity, strict=True):
        for earlier, earlier_mix, _ in done:
            overlap = jnp.sum(vector * earlier)
            vector, mix = vector - overlap * earlier, mix - overlap * earlier_mix
        length = jnp.sqrt(jnp.sum(vector**2))
        scale = 1 / jnp.where(length == 0, 1, length)
        done.append((scale * vector, scale * mix, length))
    rows, mixes, lengths = map(jnp.stack, zip(*done, strict=True))
    return rows, mixes, lengths


def _mixed(mix: Mix, axis: int, pair: Pair) -> Pair:
    """Apply `mix` along the `axis` of the tangents."""

    def mixed(array: Array) -> Array:
        if len(mix) > _FEW_TANGENTS:
            return jnp.moveaxis(product(mix, jnp.moveaxis(array, axis, 0)), 0, axis)
        columns = mix.T.reshape(*mix.shape, *[1] * (array.ndim - 1 - axis % array.ndim))
        terms = map(jnp.multiply, columns, jnp.split(array, len(mix), axis))
        return functools.reduce(jnp.add, terms)

    return Pair(pair.orbit, jax.tree.map(mixed, pair.tangents))


def _directions(count: int, states: int, dtype: np.dtype) -> Float[np.ndarray, "tangent state"]:
    """Return orthonormal rows in general position: an axis may lie in an invariant subspace."""
    random = np.random.RandomState(0).standard_normal((states, count))
    return householder_qr(random).q.T.astype(dtype)


class Tangents(NamedTuple):
    """How many tangents; the most steps that the memory spans, and whether it then starts anew."""

    number: int
    horizon: int
    restart: bool


def exponents(run: Run, settings: tuple[Tangents, int], marks: Int[Array, " mark"]) -> Tree:
    """Return `growth` and the step of failure, given the most steps between renormalisations."""
    (count, horizon, restart), interval = settings
    block = min(interval, run.block * (1 if run.problem.scheme.memory else 2))
    run = differentiable(run._replace(block=block, horizon=horizon))
    run = with_tangents(restarted(run, horizon) if restart else run, count, marks)
    return fold(run, growth(run, marks))
