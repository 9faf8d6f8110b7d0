"""Trajectories of many members."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr
from jax import Array

from jaxfrac.batch.datasets import by_state, dataset
from jaxfrac.batch.jobs import sweeping_job
from jaxfrac.batch.members import Members, read_members
from jaxfrac.batch.placement import will_stream
from jaxfrac.batch.running import run_members
from jaxfrac.batch.work import Work
from jaxfrac.driver import Saves, record
from jaxfrac.errors import one_of, whole_number
from jaxfrac.limits import check_output
from jaxfrac.problem import Problem, checked
from jaxfrac.solution import saves_for


def saves_after(problem: Problem, transient: Any, keep: Any, fewest: int = 1) -> Saves:
    """Return the `keep` steps that follow step `transient`."""
    transient, keep = whole_number("transient", transient, 0), whole_number("keep", keep, fewest)
    check_output(32 * keep * len(problem.y0), "Look at fewer steps")
    return Saves(transient + 1, 1, whole_number("transient + keep", transient + keep, 1))


@sweeping_job
def ensemble(
    problem: Problem,
    sweep: Mapping[str, Any] | None = None,
    *,
    members: Mapping[str, Any] | None = None,
    save_every: int = 1,
    save: str = "all",
) -> Callable[[], xr.Dataset]:
    """Run a problem for many values of its knobs.

    Args:
        problem: What all members share.
        sweep: Values of each knob. They span a grid, with a dim named after each knob.
        members: In place of `sweep`, equally long lists that are paired along the dim `member`.
        save_every: Save one step in so many, and always the first and the last.
        save: "final" keeps only the last point, and drops `t`.

    Returns:
        A variable per state over (*sweep, t), and `ok` and `failed_at` for each member. If `dt`
        varies, the number of steps does not: the last dim is `step`, with a `t` per member.

    Examples:
        >>> import jaxfrac as jf
        >>> problem = jf.Problem(jf.models.logistic_map, y0=[0.1], steps=200, scheme="map")
        >>> ensemble(problem, {"r": [2, 2.5]}, save="final")["x"].values.round(6)
        array([0.5, 0.6])
    """
    grid = read_members(checked(problem), sweep, members)
    saves = saves_for(problem, save_every)
    save = one_of("a way to save", save, ("all", "final"))
    if save == "final":
        saves = Saves(saves.last, 1, saves.last)
    kernel = _final if save == "final" else record
    work = Work("ensemble", kernel, saves, output=saves.size * len(problem.y0))
    check_output(32 * work.output, "Raise save_every")
    remedy = 'Raise save_every, use save="final", or sweep fewer values'
    stream = will_stream(grid, work.output * problem.dtype.itemsize, remedy)

    def run() -> xr.Dataset:
        values, failed_at = run_members(problem, grid, work, stream)
        if save == "final":
            variables, coords = by_state(problem, (), values), None
        else:
            dim, coords = _times(problem, grid, saves.steps())
            variables = by_state(problem, (dim,), values)
        arguments = {"save_every": saves.every, "save": save}
        return dataset("ensemble", problem, grid, arguments, variables, failed_at, coords)

    return run


def _final(problem: Problem, saves: Saves) -> tuple[Array, Array]:
    values, failed_at = record(problem, saves)
    return values[0], failed_at


def _times(problem: Problem, grid: Members, steps: np.ndarray) -> tuple[str, dict[str, Any]]:
    if "dt" not in grid.knobs:
        return "t", {"t": problem.t0 + steps * problem.dt}
    t = problem.t0 + steps * grid.spread(problem, "dt")[..., None]
    per_member = np.broadcast_to(t, (*grid.shape, len(steps)))
    return "step", {"step": steps, "t": ((*grid.dims, "step"), per_member)}
