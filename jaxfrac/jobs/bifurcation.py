"""Bifurcation diagrams."""

import dataclasses
import functools
import re
import warnings
from collections.abc import Callable

import numpy as np
import xarray as xr

from jaxfrac._common.errors import InputError, located, one_of, true_or_false
from jaxfrac._common.limits import check_output
from jaxfrac._common.types import Tree
from jaxfrac._common.warnings import IncompleteWarning
from jaxfrac.analysis.accuracy.large_steps import warn_of_large_step
from jaxfrac.analysis.attractors.warm_start import DIRECTIONS, check_warm_start, follow
from jaxfrac.ensembles import Batch, MemberProgram, Tile, Work
from jaxfrac.ensembles.datasets import by_state, check_names, failures
from jaxfrac.ensembles.preparing import check_span
from jaxfrac.jobs import job
from jaxfrac.observers.formulas import Formula, bound, read_formula
from jaxfrac.observers.peaks_and_sections import diagram, settled
from jaxfrac.observers.saved_steps import saves_after
from jaxfrac.problem import Problem
from jaxfrac.problem.problem import check_spaced
from jaxfrac.tracing.switches import Switches

_FEWEST_KEPT = {"states": 1, "peaks": 3, "section": 4}


@job("diagram")
def bifurcation(
    batch: Batch,
    *,
    transient: int,
    keep: int,
    points: str = "states",
    section: object = None,
    warm_start: bool = False,
) -> Callable[[], xr.Dataset]:
    """Return where each member settles: its `keep` states after step `transient`.

    Args:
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
    problem, grid = batch.problem, batch.members
    check_spaced(problem, grid.knobs, "transient and keep")
    points, height = _read_points(problem, points, section)
    saves, states = saves_after(transient, keep, _FEWEST_KEPT[points]), len(problem.y0)
    if true_or_false("warm_start", warm_start):
        check_warm_start(problem, grid)
        check_names([*problem.model.states, *grid.knobs], ["direction"])
    check_span(problem, grid, saves.last * (2 * grid.shape[-1] if warm_start else 1))
    program = MemberProgram(settled, saves, output=saves.size * states)
    remedy = "Lower keep, or sweep fewer values"
    if points != "states":  # A flow is given room for a point in 16 steps, and more if it needs it.
        room = max(1024, saves.size // 16) if problem.scheme.flow else saves.size
        room = min(room, saves.size // 2)
        program = MemberProgram(diagram, (saves, height, room), output=room * states)
    check_output(32 * program.output, "Look at fewer steps")
    each = (program.output if points == "states" else states) * problem.dtype.itemsize
    if points != "states" or warm_start:
        check_output(grid.size * each * (1 + warm_start), remedy)
    stream = points == "states" and not warm_start and batch.place.will_stream(grid, each, remedy)
    # Pieces of format 1 have no points where a section's phase wraps.
    wraps = height and Switches(bound(problem, height), problem.t0, problem.y0).wrap
    key = (saves, height), (), (points, problem.scheme.flow, warm_start, *["wraps"] * bool(wraps))
    lead = functools.partial(_states if points == "states" else _points, warm_start)
    work = Work("bifurcation", program, lead, key=key)

    def run() -> xr.Dataset:
        warn_of_large_step(batch, saves.last)
        coords = {"direction": DIRECTIONS} if warm_start else {}
        result = follow(batch, work, saves.last) if warm_start else batch.results(work, stream)
        (values,) = result.value
        if points == "section" and result.ok.any() and np.isnan(values).all():
            warnings.warn(
                "no orbit rises through the section, so the diagram is empty. Move it, swap its "
                "sides if the orbits fall through it, or raise keep.",
                IncompleteWarning,
                stacklevel=3,
            )
        arguments = {"transient": saves.first - 1, "keep": saves.size, "points": points}
        arguments |= {"section": section, "warm_start": warm_start}
        variables = by_state(problem, (*coords, "sample"), values)
        variables |= failures(result, dims=tuple(coords))
        return batch.dataset(arguments, variables, None, coords)

    return run


def _read_points(problem: Problem, points: object, section: object) -> tuple[str, Formula | None]:
    points = one_of("a kind of points", points, _FEWEST_KEPT)
    if section is None:
        if points == "section":
            raise InputError('points="section" needs a section, such as section="z = 27".')
        return points, None
    if points == "peaks":
        raise InputError('give points="peaks" or a section, not both.')
    with located("section"):
        sides = re.split("=+", section) if isinstance(section, str) else []
        if len(sides) > 2 or (sides and set(str(section)) & set("<>≤≥")):
            raise InputError(f'write it as one equation, such as "z = 27", not "{section}".')
        text = "({}) - ({})".format(*sides) if len(sides) == 2 else section
        if len(sides) == 2 and (
            period := dict(problem.model.language.angles).get(sides[0].strip())
        ):
            text = f"mod({text}, {period.text})"
        return "section", read_formula(problem, text)


def _states(with_last: bool, tile: Tile, program: MemberProgram) -> Tree:
    result = tile.run(program)
    return (result, result.value[:, -1]) if with_last else result


def _points(with_last: bool, tile: Tile, program: MemberProgram) -> Tree:
    result = tile.run(program)
    saves, height, room = program.settings
    if result.value.number.max() > room:
        result = tile.run(dataclasses.replace(program, settings=(saves, height, saves.size // 2)))
    values, number, last = result.value
    result = result.with_value(values[:, : max(number.max(), 1)].copy())
    return (result, last) if with_last else result
