"""One number that sums up a formula along a run, or its values at some steps."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxfrac._common.types import Function, Rows, Scalar, Step
from jaxfrac.integrate.observer import Observer
from jaxfrac.integrate.result import Result
from jaxfrac.integrate.run import Run
from jaxfrac.integrate.segment import Segment
from jaxfrac.integrate.stages import Stages
from jaxfrac.observers.formulas import Formula, bound
from jaxfrac.observers.saved_steps import Saves, record
from jaxfrac.problem import system_of
from jaxfrac.problem.systems import is_map

MEASURES = ("final", "max", "min", "mean", "time_of_max", "all")


class _Seen(NamedTuple):
    """Of the formula so far. `highest_at` counts in steps, and `leap` is its largest smooth change.

    `total` is the sum over the steps' ends, amended for what jumps add to the trapezoid rule.
    """

    low: Scalar
    high: Scalar
    highest_at: Scalar
    total: Scalar
    latest: Scalar
    leap: Scalar


class Measure(NamedTuple):
    """A measure as a row, and two checks on it.

    Attributes:
        size: The formula's largest size.
        leap: Its largest change in a step, but for jumps, as a share of its range.
    """

    found: Array
    size: Scalar
    leap: Scalar


def measured(run: Run, settings: tuple[Formula, str, Saves]) -> Stages:
    """Keep a `Measure` of a formula. That need not be finite at the start, as log(y) is not."""
    (formula, measure, saves), problem = settings, run.problem
    system = system_of(problem, 1)

    def values(steps: Array, rows: Rows) -> Array:
        return system.cast(jax.vmap(bound(problem, formula))(system.time(steps), rows)[:, 0])

    def at_saved_steps(result: Result) -> Result:
        found = values(jnp.asarray(saves.steps(jnp)), result.value)
        size = jnp.where(jnp.isfinite(found), jnp.abs(found), 0).max()
        return result.with_value(Measure(found if measure == "all" else found[-1:], size, 0 * size))

    if measure in ("final", "all"):
        return record(run.showing_values(), saves).then(at_saved_steps)
    return run.observed_by(_summary(run, values, measure, saves.last))


def _summary(run: Run, values: Function, measure: str, last: int) -> Observer:
    """Observe an extreme or the mean of `values(steps, rows)`. Both sides of a jump count."""
    problem, system = run.problem, system_of(run.problem, 1)
    first = values(run.first_segment.steps, run.first_segment.values)[0]
    counts, zero = jnp.isfinite(first), system.cast(0)

    def see(seen: _Seen, segment: Segment) -> _Seen:
        steps = segment.steps
        own, inside = values(steps, segment.values), steps <= last
        starts, amends = jnp.append(seen.latest, own[:-1]), 0 * zero
        when, points, changes = steps[None], own[None], jnp.abs(own - starts)
        if sides := segment.sides:
            share, at = system.cast(sides.share), steps - 1 + sides.share
            before, after = values(at, sides.before), values(at, sides.after)
            when, points = jnp.stack([at, at, steps]), jnp.stack([before, after, own])
            changes = jnp.maximum(jnp.abs(before - starts), jnp.abs(own - after))
            # The trapezoids on both sides of the jump, less the one across it.
            amends = (share * (before - own) + (1 - share) * (after - starts)) / 2
            amends = jnp.where(sides.jumped & jnp.isfinite(starts), amends, 0)
        top = jnp.where(inside, points, -jnp.inf).max()
        top_at = jnp.where(points == top, when, last).min()
        return _Seen(
            jnp.minimum(seen.low, jnp.where(inside, points, jnp.inf).min()),
            jnp.maximum(seen.high, top),
            jnp.where(top > seen.high, top_at, seen.highest_at),
            seen.total + jnp.where(inside, own + amends, 0).sum(),
            jnp.where(steps == jnp.minimum(steps[-1], last), own, -jnp.inf).max(),
            jnp.maximum(seen.leap, jnp.where(inside & (changes < jnp.inf), changes, 0).max()),
        )

    def finish(seen: _Seen, failed_at: Step) -> Measure:
        size, flows = jnp.maximum(jnp.abs(seen.low), jnp.abs(seen.high)), ~is_map(problem)
        if measure == "mean":
            by_trapezoids = (seen.total + (first - seen.latest) / 2) / last
            whole = jnp.where(flows, by_trapezoids, (seen.total + first) / (last + 1))
            found = jnp.where(counts, whole, seen.total / last)
        elif measure == "time_of_max":  # On a plateau at the end, rounding would choose the time.
            rounding = 1e3 * jnp.finfo(problem.dtype).eps
            noise = rounding if problem.tolerance is None else problem.tolerance[0]
            level = flows & (seen.high - seen.latest <= noise * size)
            found = system.time(jnp.where(level, last, seen.highest_at)) + 0 * seen.high
        else:
            found = seen.high if measure == "max" else seen.low
        return Measure(found[None], size, seen.leap / (seen.high - seen.low))

    low, high = (jnp.where(counts, first, sign * jnp.inf) for sign in (1, -1))
    return Observer(1, last, _Seen(low, high, jnp.zeros(()), zero, first, zero), see, finish)
