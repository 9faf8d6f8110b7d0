"""Follow an attractor along a knob: each run starts where the one before it ended."""

import numpy as np

from jaxfrac._common.errors import InputError
from jaxfrac.ensembles import Batch, Members
from jaxfrac.ensembles.progress import progress
from jaxfrac.ensembles.work import Work, joined
from jaxfrac.integrate.result import Result
from jaxfrac.problem import Knob, Problem
from jaxfrac.problem.views import CLOCK

DIRECTIONS = ["forward", "backward"]
_NUDGE = 1e-6  # towards y0, so that a run can leave an attractor that has become unstable


def check_warm_start(problem: Problem, grid: Members) -> None:
    """Refuse a sweep that a warm start cannot follow."""
    moving = grid.knobs if grid.paired else list(grid.knobs)[-1:]
    if not moving or any(knob.is_start for knob in moving):
        raise InputError("a warm start follows the sweep's last knob, which cannot be a start.")
    if any((order > 1).any() for order in grid.by_state(problem, "order")):
        raise InputError("above order 1 a warm start would lose the slope. Leave it out.")
    if problem.formulas.past:
        raise InputError("a warm start makes the last state the past. Leave it out, or past.")


def follow(batch: Batch, work: Work, steps: int) -> Result:
    """Run along the last dim and back. Return (*sweep, direction, ...) of points and failures.

    `work` returns a `Result` of the points, and then the last state. The memory starts anew at
    each value, while the clock runs on. After a failure, the next run starts from y0.
    """
    problem, grid = batch.problem, batch.members
    numbers = np.arange(grid.size).reshape(-1, grid.shape[-1]).T
    starts = [Knob(f"y0.{state}") for state in problem.model.states]
    rows, y0 = [*numbers, *numbers[::-1]], grid.part(numbers[0]).table(problem, "y0")
    y, t0, found = np.resize(y0, (len(rows[0]), len(starts))), np.full(len(rows[0]), problem.t0), []
    for row in progress(rows, "warm start", unit=" runs"):
        knobs = grid.at(row) | dict(zip(starts, y.T, strict=True)) | {CLOCK: t0}
        *kept, last = batch._replace(members=Members(knobs, paired=True)).run(work)
        found.append((range(len(row)), kept))
        y = np.where(batch.as_result(kept).ok[:, None], last + _NUDGE * (y0 - last), y0)
        t0 = t0 + steps * knobs.get(Knob("dt"), np.asarray(problem.dt))
    by_member = np.argsort(np.ravel(rows), kind="stable")  # each forward, and then backward
    arrays = joined(found)[1]
    return batch.as_result([x[by_member].reshape(*grid.shape, 2, *x.shape[1:]) for x in arrays])
