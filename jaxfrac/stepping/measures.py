"""One number that sums up a formula along a run, or its values at some steps."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxfrac.inputs.shapes import Rows, Scalar, Steps, Tree
from jaxfrac.problem import system_of
from jaxfrac.problem.systems import is_map
from jaxfrac.stepping.fold import Observer, fold
from jaxfrac.stepping.formulas import Formula, bound
from jaxfrac.stepping.run import Run, narrowed
from jaxfrac.stepping.saves import Saves, record

MEASURES = ("final", "max", "min", "mean", "time_of_max", "all")


def measured(run: Run, settings: tuple[Formula, str, Saves]) -> tuple[Tree, ...]:
    """Return the measure as a row, and what `fold` says of the run's end."""
    (formula, measure, saves), problem = settings, run.problem
    run, system = narrowed(run, len(problem.model.language.places)), system_of(problem, 1)

    def values(steps: Steps, rows: Rows) -> Array:
        return system.cast(jax.vmap(bound(problem, formula))(system.time(steps), rows)[:, 0])

    if measure in ("final", "all"):
        rows, *ending = record(run, saves)
        return values(jnp.asarray(saves.steps(jnp)), rows), *ending
    first, last = values(jnp.zeros(1, jnp.int32), run.y0[None])[0], saves.last
    if measure == "mean":
        end = system.cast(jnp.where(is_map(problem), 1, 0.5))  # A flow takes the trapezoid rule.

        def add(total: Scalar, steps: Steps, rows: Rows) -> Scalar:
            own = (values(steps, rows) - first) * jnp.where(steps == last, end, 1)
            return total + jnp.where(steps <= last, own, 0).sum()

        total, *ending = fold(run, Observer(1, last, system.cast(0), add))
        return (first + total / (last - 1 + 2 * end))[None], *ending
    sign = -1 if measure == "min" else 1

    def see(seen: tuple[Scalar, Scalar], steps: Steps, rows: Rows) -> tuple[Scalar, Scalar]:
        own = jnp.where(steps <= last, sign * values(steps, rows), -jnp.inf)
        when = jnp.where(own == own.max(), steps, last).min()
        top = jnp.maximum(seen[0], own.max())
        return top, jnp.where(top > seen[0], when, seen[1])

    (top, step), *ending = fold(run, Observer(1, last, (sign * first, jnp.int32(0)), see))
    return (system.time(step) + 0 * top if measure == "time_of_max" else sign * top)[None], *ending
