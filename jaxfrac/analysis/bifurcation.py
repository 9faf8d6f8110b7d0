"""Bifurcation diagrams."""

from collections.abc import Callable, Mapping
from typing import Any

import xarray as xr

from jaxfrac.analysis.points import peaks
from jaxfrac.batch.datasets import by_state, dataset
from jaxfrac.batch.ensemble import recording
from jaxfrac.batch.jobs import job
from jaxfrac.batch.members import read_members
from jaxfrac.batch.tiles import run_members
from jaxfrac.driver import Saves
from jaxfrac.errors import one_of, whole_number
from jaxfrac.limits import check_output
from jaxfrac.problem import Problem, checked


@job
def bifurcation(
    problem: Problem,
    sweep: Mapping[str, Any] | None = None,
    *,
    members: Mapping[str, Any] | None = None,
    transient: int,
    keep: int,
    points: str = "states",
) -> Callable[[], xr.Dataset]:
    """Return where each member settles: its `keep` states after step `transient`.

    Args:
        problem: What all members share. It needs no end.
        sweep: Values of each knob, which span a grid.
        members: In place of `sweep`, paired values.
        transient: The number of steps to discard.
        keep: The number of steps to look at after those.
        points: "states" keeps them all. "peaks" keeps each state's local maxima, interpolated
            unless the scheme is a map; a state with none shows its last value.

    Returns:
        A variable per state over (*sweep, sample), padded with NaN, and `ok` and `failed_at`.

    Example:
        >>> import jaxfrac as jf
        >>> problem = jf.Problem(jf.models.logistic_map, y0=[0.1], scheme="map")
        >>> bifurcation(problem, {"r": [3.2]}, transient=1000, keep=4)["x"].values.round(3)
        array([[0.799, 0.513, 0.799, 0.513]])
    """
    grid = read_members(checked(problem), sweep, members)
    points = one_of("a kind of points", points, ("states", "peaks"))
    transient = whole_number("transient", transient, 0)
    keep = whole_number("keep", keep, 1 if points == "states" else 3)
    saves = Saves(transient + 1, 1, whole_number("transient + keep", transient + keep, 1))
    per_member = len(problem.model.states) * (keep if points == "states" else 1)
    check_output(
        grid.size * per_member * problem.dtype.itemsize, "Lower keep, or sweep fewer values"
    )

    def reduce(arrays: Any) -> Any:
        runs, failed_at = arrays
        return peaks(runs, problem.scheme.flow) if points == "peaks" else runs, failed_at

    work = recording("bifurcation", problem, saves, reduce=reduce)

    def run() -> xr.Dataset:
        values, failed_at = run_members(problem, grid, work)
        arguments = {"transient": transient, "keep": keep, "points": points}
        variables = by_state(problem, ("sample",), values)
        return dataset("bifurcation", problem, grid, arguments, variables, failed_at)

    return run
