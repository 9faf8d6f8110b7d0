"""Bifurcation diagrams."""

import functools
import re
from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array

from jaxfrac.analysis.formulas import along, read_formula
from jaxfrac.analysis.points import crossings, peaks
from jaxfrac.analysis.warm_start import DIRECTIONS, check_warm_start, follow
from jaxfrac.batch.datasets import by_state, check_names, dataset, failures
from jaxfrac.batch.ensemble import saves_after
from jaxfrac.batch.jobs import sweeping_job
from jaxfrac.batch.members import read_members
from jaxfrac.batch.placement import will_stream
from jaxfrac.batch.running import run_members
from jaxfrac.batch.work import Work
from jaxfrac.driver import Saves, record
from jaxfrac.errors import InputError, located, one_of, true_or_false
from jaxfrac.limits import check_output
from jaxfrac.problem import Problem, checked
from jaxfrac.splits import Formula

_FEWEST_KEPT = {"states": 1, "peaks": 3, "section": 4}


@sweeping_job
def bifurcation(
    problem: Problem,
    sweep: Mapping[str, Any] | None = None,
    *,
    members: Mapping[str, Any] | None = None,
    transient: int,
    keep: int,
    points: str = "states",
    section: Any = None,
    warm_start: bool = False,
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
        section: Keep a Poincaré section instead: with "z = 27", the points at which the left side
            rises through the right. A formula, or a function of (t, y, p), rises through zero.
        warm_start: Follow the sweep's last knob forwards and backwards, each run starting where
            the one before ended. The memory starts anew at each value.

    Returns:
        A variable per state over (*sweep, sample), padded with NaN, and `ok` and `failed_at`.
        A warm start adds the dim `direction` after the sweep's.

    Examples:
        >>> import jaxfrac as jf
        >>> problem = jf.Problem(jf.models.logistic_map, y0=[0.1], scheme="map")
        >>> bifurcation(problem, {"r": [3.2]}, transient=1000, keep=4)["x"].values.round(3)
        array([[0.799, 0.513, 0.799, 0.513]])
    """
    grid = read_members(checked(problem), sweep, members)
    points, height = _read_points(problem, points, section)
    saves = saves_after(problem, transient, keep, _FEWEST_KEPT[points])
    if true_or_false("warm_start", warm_start):
        check_warm_start(problem, grid)
        check_names([*problem.model.states, *grid.knobs], ["direction"])
    output = saves.size * len(problem.model.states)
    remedy, stream = "Lower keep, or sweep fewer values", False
    if points == "states" and not warm_start:
        stream = will_stream(grid, output * problem.dtype.itemsize, remedy)
    else:
        kept = (output if points == "states" else len(problem.y0)) * (1 + warm_start)
        check_output(grid.size * kept * problem.dtype.itemsize, remedy)
    reduce = functools.partial(_chosen, points, problem.scheme.flow, warm_start)
    work = Work("bifurcation", _window, (saves, height), output=output, reduce=reduce)

    def run() -> xr.Dataset:
        coords = {"direction": DIRECTIONS} if warm_start else {}
        if warm_start:
            values, failed_at = follow(problem, grid, work, saves.last)
        else:
            values, failed_at = run_members(problem, grid, work, stream)
        arguments = {"transient": saves.first - 1, "keep": saves.size, "points": points}
        arguments |= {"section": section, "warm_start": warm_start}
        variables = by_state(problem, (*coords, "sample"), values) | failures(failed_at, *coords)
        return dataset("bifurcation", problem, grid, arguments, variables, None, coords)

    return run


def _read_points(problem: Problem, points: Any, section: Any) -> tuple[str, Formula | None]:
    points = one_of("a kind of points", points, _FEWEST_KEPT)
    if section is None:
        if points == "section":
            raise InputError('points="section" needs a section, such as section="z = 27".')
        return points, None
    if points == "peaks":
        raise InputError('give points="peaks" or a section, not both.')
    with located("section"):
        sides = re.split("=+", section) if isinstance(section, str) else []
        if len(sides) > 2 or (sides and set(section) & set("<>≤≥")):
            raise InputError(f'write it as one equation, such as "z = 27", not "{section}".')
        text = "({}) - ({})".format(*sides) if len(sides) == 2 else section
        return "section", read_formula(problem, text)


def _window(problem: Problem, settings: tuple[Saves, Formula | None]) -> tuple[Array, ...]:
    saves, height = settings
    ys, failed_at = record(problem, saves)
    if height is None:
        return ys, failed_at
    return ys, failed_at, along(problem, height, saves.steps(jnp), ys)[:, 0]


def _chosen(points: str, flow: bool, with_last: bool, arrays: Any) -> tuple[np.ndarray, ...]:
    runs, failed_at, *heights = arrays
    if points == "section":
        chosen = crossings(runs, heights[0], flow)
    else:
        chosen = peaks(runs, flow) if points == "peaks" else runs
    return (chosen, failed_at, runs[:, -1]) if with_last else (chosen, failed_at)
