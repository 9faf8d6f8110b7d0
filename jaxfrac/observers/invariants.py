"""Observers of claims about a run. Each finds the first step that violates one, or `NEVER`."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool

from jaxfrac._common.types import Rows, Scalar, States, Step, Steps, Tree
from jaxfrac.integrate.collocation.error_estimates import SMALLEST
from jaxfrac.integrate.fixed_step import NEVER
from jaxfrac.integrate.observer import Observer, together
from jaxfrac.integrate.result import Result
from jaxfrac.integrate.run import Run
from jaxfrac.integrate.segment import Segment
from jaxfrac.integrate.stages import Stages
from jaxfrac.kernels.history import Convolution, FastHistory, product
from jaxfrac.kernels.weights import l1_weights
from jaxfrac.observers.formulas import Formula, bound
from jaxfrac.problem import system_of
from jaxfrac.tracing.rounding_error import Along, Rounded, rounded

_NEAR = 1e-6  # of a jump


def _doubt(run: Run, last: int) -> tuple[Scalar | float, Callable[[Array], Array]]:
    """Return the share by which states may be off, and the sizes of which it is a share.

    It is their rounding, as a random walk over the run, or else the tolerance.
    """
    eps = float(jnp.finfo(run.first_row.dtype).eps)
    if run.problem.tolerance is None:
        return max(eps**0.75, 2 * eps * math.sqrt(last)), jnp.abs
    relative, absolute = jnp.asarray(run.problem.tolerance, run.first_row.dtype)
    start = jnp.abs(run.first_segment.values).max()
    scale = jnp.where(start > 0, jnp.clip(start, SMALLEST, 1), 1)
    return relative, lambda y: jnp.abs(y) + scale * absolute / relative


def _first(broken: Bool[Array, " step"], steps: Steps, first: Step, last: int) -> Step:
    return jnp.where(broken & (steps >= first) & (steps <= last), steps, NEVER).min()


def always(run: Run, condition: Along, first: Step, last: int) -> Observer:
    """Observe that a condition holds, to within rounding, and on both sides of each jump."""
    system, (share, size_of) = system_of(run.problem, 1), _doubt(run, last)

    def holds(t: Scalar, y: States) -> Array:
        return (
            (condition(t, y) != 0) | (rounded(condition, share, t, y, size_of(y))[0] != 0)
        ).all()

    def fails(steps: Array, rows: Rows) -> Bool[Array, " step"]:
        return ~jax.vmap(holds)(system.time(steps), rows)

    def see(found: Step, segment: Segment) -> Step:
        steps, broken = segment.steps, fails(segment.steps, segment.values)
        if sides := segment.sides:
            at = steps - 1 + sides.share
            # An event on a threshold is located only so well, and may seem to come just beyond it.
            earlier = sides.before + _NEAR * (sides.after - sides.before)
            before = fails(at, sides.before) & fails(at, earlier) & (at > first)
            broken |= before | (fails(at, sides.after) & (at >= first))
        return jnp.minimum(found, _first(broken, steps, first, last))

    return Observer(0, last, see(jnp.int32(NEVER), run.first_segment), see)


def never_rising(run: Run, function: Along, first: Step, last: int) -> Observer:
    """Observe that a function's derivative is not positive: with memory, its Caputo derivative.

    Rises that rounding could each explain are summed, so that a slow climb is found too.
    """
    system, (share, size_of) = system_of(run.problem, 1), _doubt(run, last)
    order = jnp.asarray(run.problem.order)[:1] if run.problem.scheme.memory else jnp.ones(1)
    history = FastHistory([Convolution(l1_weights)], order, last, run.block)
    lags = np.subtract.outer(*[np.arange(run.block)] * 2)
    near = system.cast(jnp.where(lags > 0, history.weights[lags - 1, 0, 0], lags == 0))

    def evaluated(steps: Steps, ys: Rows, sizes: Rows) -> Rounded:
        each = jax.vmap(partial(rounded, function, share))
        values, doubts = each(system.time(steps), ys, size_of(sizes))
        return system.cast(values[:, 0]), system.cast(doubts[:, 0])

    def see(seen: Tree, segment: Segment) -> Tree:
        steps, ys = segment.steps, segment.values
        found, store, before, doubt, size, climb = seen
        values, doubts = evaluated(steps, ys, ys)
        rises = jnp.diff(values, prepend=before)
        rises = jnp.where(jnp.isfinite(rises), rises, 0)
        slopes = product(near, rises) + history.open(store, steps[0]).ravel()
        most, sizes = (lax.cummax(jnp.maximum(*x)) for x in ((doubts, doubt), (jnp.abs(ys), size)))
        # Without memory, the rounding of an early, large value is gone. That of the states stays.
        doubts = jnp.where(order == 1, jnp.minimum(most, evaluated(steps, ys, sizes)[1]), most)
        sums = climb + jnp.cumsum(jnp.where(steps >= first, slopes, 0))
        climbs = sums - lax.cummin(jnp.minimum(sums, 0))  # since the sum was lowest
        broken = (slopes > doubts) | (climbs > doubts * steps ** (1 - order))
        found = jnp.minimum(found, _first(broken | ~jnp.isfinite(values), steps, first, last))
        store = history.close(store, rises[::-1, None], None)
        return found, store, values[-1], most[-1], sizes[-1], climbs[-1]

    value, doubt = (x[0] for x in evaluated(jnp.zeros(1, "int32"), *[run.first_row[None]] * 2))
    found = jnp.where(jnp.isfinite(value) | (first > 0), NEVER, 0)
    start = (
        found,
        history.start(system.cast([0])),
        value,
        doubt,
        jnp.abs(run.first_row),
        system.cast(0),
    )
    return Observer(0, last, start, see, lambda seen, failed_at: seen[0])


class Claims(NamedTuple):
    """What is claimed of a run of so many steps."""

    steps: int
    positive: bool
    regions: tuple[Formula, ...]
    lyapunov_function: Formula | None


def violations(run: Run, claims: Claims, first: Step) -> Stages:
    """Find the step from `first` on that violates each claim, or −1. A failure violates all."""
    conditions = [lambda t, y: y[: len(run.problem.y0)] >= 0] * claims.positive
    conditions += [bound(run.problem, region) for region in claims.regions]
    observers = [always(run, condition, first, claims.steps) for condition in conditions]
    if claims.lyapunov_function is not None:
        function = bound(run.problem, claims.lyapunov_function)
        observers.append(never_rising(run.showing_values(), function, first, claims.steps))

    def earliest(result: Result) -> Result:
        failure = jnp.where(result.ok, NEVER, jnp.maximum(result.failed_at, first))
        found = jnp.minimum(jnp.stack(result.value), failure)
        return result.with_value(jnp.where(found == NEVER, -1, found))

    return run.observed_by(together(*observers)).then(earliest)
