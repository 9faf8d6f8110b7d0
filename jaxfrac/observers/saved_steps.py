"""An observer that saves chosen steps."""

from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Int

from jaxfrac._common.errors import whole_number
from jaxfrac._common.types import Rows, Step, Steps
from jaxfrac.integrate.observer import Observer
from jaxfrac.integrate.run import Run
from jaxfrac.integrate.segment import Segment
from jaxfrac.integrate.stages import AtOnce, Stages
from jaxfrac.problem import Problem
from jaxfrac.problem.views import steps_to_run


class Saves(NamedTuple):
    """Some steps of a run: `first`, then one in `every`, and always `last`."""

    first: int
    every: int
    last: int

    @property
    def size(self) -> int:
        return -((self.first - self.last) // self.every) + 1

    def spans(self, steps: Steps) -> Bool[Array, " step"]:
        return (steps >= self.first) & (steps <= self.last)

    def steps(self, xp: ModuleType = np) -> Int[np.ndarray, " step"]:
        return xp.minimum(self.first + self.every * xp.arange(self.size), self.last)


def saves_for(problem: Problem, save_every: object) -> Saves:
    """Return the steps that a whole run saves."""
    steps = steps_to_run(problem)
    return Saves(0, min(whole_number("save_every", save_every, 1), steps), steps)


def saves_after(transient: object, keep: object, fewest: int = 1) -> Saves:
    """Return the `keep` steps that follow step `transient`."""
    transient, keep = whole_number("transient", transient, 0), whole_number("keep", keep, fewest)
    return Saves(transient + 1, 1, whole_number("transient + keep", transient + keep, 1))


def record(run: Run, saves: Saves) -> Stages:
    """Keep the rows of some steps."""
    if run.integrator.has_dense_output:  # It need not look at the points between.
        times = run.problem.t0 + saves.steps(jnp) * run.problem.dt
        return AtOnce(lambda: run.integrator.dense_output(run, times))
    return run.observed_by(saved(run, saves))


def saved(run: Run, saves: Saves) -> Observer:
    """Observe some steps' values, which are NaN from a failure on."""
    first, every, last = saves
    offsets = min(every, run.block) * np.arange(-(-run.block // every) + 1, dtype=np.int32)
    lead = run.block if every == 1 else 0  # Whole blocks need no picking, but room before `first`.

    def pick(steps: Steps, ys: Rows) -> tuple[Step, Rows]:
        row = jnp.maximum(-((first - steps[0]) // every), 0)
        places = jnp.minimum(first - steps[0] + every * row + offsets, last - steps[0])
        picked = ys.at[places].get(mode="clip")
        return row, jnp.where(
            (places < run.block)[:, None], picked, 0
        ) if run.integrator.is_reversible else picked

    def see(rows: Rows, segment: Segment) -> Rows:
        steps, ys = segment.steps, segment.rows
        row, ys = (jnp.maximum(steps[0] - first + lead, 0), ys) if lead else pick(steps, ys)
        if (
            not run.integrator.is_reversible
        ):  # Rows that this block does not reach are overwritten by a later one.
            return lax.dynamic_update_slice_in_dim(rows, ys, row, 0)
        # To overwrite rows, reverse mode would copy them all at each block. Adding to them is free.
        return lax.scatter_add(rows, row[None], ys, lax.ScatterDimensionNumbers((0, 1), (), (0,)))

    def finish(rows: Rows, failed_at: Step) -> Rows:
        sound = (failed_at < 0) | (saves.steps(jnp) < failed_at)
        return jnp.where(sound[:, None], rows[lead : lead + saves.size], jnp.nan)

    rows = jnp.pad(run.first_row[None][: first == 0], ((lead, saves.size + len(offsets)), (0, 0)))
    return Observer(first, last, rows, see, finish)
