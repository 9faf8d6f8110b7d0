"""A run at given times, and formulas of it there, with their derivatives in some knobs."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxfrac._common.types import Rows, Tree
from jaxfrac.derivatives.saltation import differentiable
from jaxfrac.integrate.adaptive import sampled
from jaxfrac.integrate.run import Run, run_of
from jaxfrac.integrate.segment import Columns
from jaxfrac.observers.formulas import Formula, bound
from jaxfrac.observers.peaks_and_sections import cubic_weights
from jaxfrac.observers.saved_steps import Saves, record
from jaxfrac.problem import Knob, Problem
from jaxfrac.problem.views import shifted
from jaxfrac.tracing.safe_derivatives import tamed

Times = Float[Array, " time"]


class Observed(NamedTuple):
    """The steps to run, the formulas to evaluate, and the knobs to differentiate in."""

    steps: int
    formulas: tuple[Formula, ...]
    knobs: tuple[Knob, ...]


def at_times(run: Run, count: int, times: Times) -> tuple[Tree, ...]:
    """Return the rows at rising times, and what `fold` says of the run's end.

    On a grid, the run has `count` steps, three or more, and cubics join them.
    """
    if run.problem.scheme.adapts:
        return sampled(run, times)
    rows, failed_at = record(run, Saves(0, 1, count))
    return between(run.problem, rows, times), failed_at


def between(problem: Problem, ys: Rows, times: Times) -> Rows:
    """Interpolate the rows of all steps. Near an event, lines take the place of cubics."""
    steps, count = (times - problem.t0) / problem.dt, len(ys) - 1
    # The last step at or after the time ends the cubic, so a later blow-up cannot reach it.
    first = jnp.clip(jnp.ceil(steps - 1e-9).astype(jnp.int32) - 3, 0, count - 3)
    weights = jnp.stack(cubic_weights(steps - first - 1), axis=1)
    around, language = ys[first[:, None] + jnp.arange(4)], problem.model.language
    if not language.events:
        return (weights[..., None] * around).sum(axis=1).astype(ys.dtype)
    near, last = (
        Columns.of(language, around),
        jnp.clip(jnp.ceil(steps - 1e-9).astype(jnp.int32), 1, count),
    )
    lines = Columns.of(language, ys[last]).within(
        ys[last - 1, : len(language.places)], steps - last + 1
    )
    cubics = (weights[..., None] * near.values).sum(axis=1)
    return jnp.where(near.jumped[:, 1:].any(axis=1, keepdims=True), lines, cubics).astype(ys.dtype)


def _values(run: Run, settings: Observed, times: Times) -> Float[Array, "time formula"]:
    y, problem = at_times(run, settings.steps, times)[0], run.problem
    formulas = (jax.vmap(tamed(bound(problem, formula))) for formula in settings.formulas)
    return jnp.concatenate([formula(times.astype(y.dtype), y) for formula in formulas], axis=1)


def predictions(run: Run, settings: Observed, times: Times) -> tuple[Array, ...]:
    """Return the values (time, formula), and any slopes (time, formula, knob)."""
    if not settings.knobs:
        return (_values(run, settings, times),)

    def moved(shifts: Float[Array, " knob"]) -> tuple[Array, Array]:
        problem = shifted(run.problem, dict(zip(settings.knobs, shifts, strict=True)))
        values = _values(differentiable(run_of(problem, run.block)), settings, times)
        return values, values

    return jax.jacfwd(moved, has_aux=True)(jnp.zeros(len(settings.knobs)))[::-1]
