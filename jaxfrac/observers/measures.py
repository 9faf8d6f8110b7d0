"""One number that sums up a formula along a run, or its values at some steps."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxfrac._common.types import Rows, Scalar, Steps, Tree
from jaxfrac.integrate.fixed_step import Observer, fold
from jaxfrac.integrate.run import Run, narrowed
from jaxfrac.integrate.segment import jump_sides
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


def measured(run: Run, settings: tuple[Formula, str, Saves]) -> tuple[Tree, ...]:
    """Return the measure as a row, two checks on it, and what `fold` says of the run's end.

    The checks are the formula's largest size, and its largest change in a step as a share of its
    range. A formula need not be finite at the start, as log(y) is not from 0. The values on both
    sides of a jump count too.
    """
    (formula, measure, saves), problem = settings, run.problem
    width, system = len(problem.model.language.places), system_of(problem, 1)

    def values(steps: Array, rows: Rows) -> Array:
        each = jax.vmap(bound(problem, formula))
        return system.cast(each(system.time(steps), rows[:, :width])[:, 0])

    if measure in ("final", "all"):
        rows, *ending = record(narrowed(run, width), saves)
        found = values(jnp.asarray(saves.steps(jnp)), rows)
        size = jnp.where(jnp.isfinite(found), jnp.abs(found), 0).max()
        return found if measure == "all" else found[-1:], size, 0 * size, *ending
    first, last = values(jnp.zeros(1, jnp.int32), run.y0[None])[0], saves.last
    counts, zero = jnp.isfinite(first), system.cast(0)

    def see(seen: _Seen, steps: Steps, rows: Rows) -> _Seen:
        own, inside = values(steps, rows), steps <= last
        starts, amends = jnp.append(seen.latest, own[:-1]), 0 * zero
        when, points, changes = steps[None], own[None], jnp.abs(own - starts)
        if sides := jump_sides(problem, rows):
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

    low, high = (jnp.where(counts, first, sign * jnp.inf) for sign in (1, -1))
    start = _Seen(low, high, jnp.zeros(()), zero, first, zero)
    seen, *ending = fold(run, Observer(1, last, start, see))
    size, flows = jnp.maximum(jnp.abs(seen.low), jnp.abs(seen.high)), ~is_map(problem)
    if measure == "mean":  # A flow takes the trapezoid rule.
        whole = jnp.where(
            flows,
            (seen.total + (first - seen.latest) / 2) / last,
            (seen.total + first) / (last + 1),
        )
        found = jnp.where(counts, whole, seen.total / last)
    elif measure == "time_of_max":  # On a plateau at the end, rounding would choose the time.
        noise = (
            1e3 * jnp.finfo(problem.dtype).eps
            if problem.tolerance is None
            else problem.tolerance[0]
        )
        level = flows & (seen.high - seen.latest <= noise * size)
        found = system.time(jnp.where(level, last, seen.highest_at)) + 0 * seen.high
    else:
        found = seen.high if measure == "max" else seen.low
    return found[None], size, seen.leap / (seen.high - seen.low), *ending
