"""Trajectories of many members."""

import dataclasses
import functools
import warnings
from collections.abc import Callable

import numpy as np
import xarray as xr

from jaxfrac._common.errors import one_of
from jaxfrac._common.limits import check_output
from jaxfrac._common.warnings import IncompleteWarning
from jaxfrac.analysis.accuracy.large_steps import warn_of_large_step
from jaxfrac.ensembles import Batch, MemberProgram, Members, Tile, Work, settings_key
from jaxfrac.ensembles.datasets import FIRINGS, by_state, check_names, of_firings
from jaxfrac.ensembles.preparing import check_span
from jaxfrac.features.events.log import first_room, with_all_times
from jaxfrac.integrate.result import Result
from jaxfrac.integrate.status import Status
from jaxfrac.jobs import job
from jaxfrac.observers.saved_steps import Saves, record, saves_for
from jaxfrac.observers.trajectory import defined_names, trajectory
from jaxfrac.problem import Problem
from jaxfrac.problem.feature import altering, jump_sources


@job("runs", shows_runs=True)
def ensemble(batch: Batch, *, save_every: int = 1, save: str = "all") -> Callable[[], xr.Dataset]:
    """Run a problem for many values of its knobs.

    Args:
        save_every: Save one step in so many, and always the first and the last.
        save: "final" keeps only the last point, and drops `t`.

    Returns:
        A variable per state over (*sweep, t), and `ok` and `failed_at` for each member. If `dt`
        varies, the number of steps does not: the last dim is `step`, with a `t` per member.
        With a tolerance, each member also has its `status` and `steps_taken`. Each definition has a
        variable as a state does. With events, `event_count` and, unless only the last point is
        saved, `event_time` over (*sweep, firing, event) say when each fired.

    Examples:
        >>> import jaxfrac as jf
        >>> problem = jf.Problem(jf.models.logistic_map, y0=[0.1], steps=200, scheme="map")
        >>> ensemble(problem, {"r": [2, 2.5]}, save="final")["x"].values.round(6)
        array([0.5, 0.6])
    """
    problem, grid = batch.problem, batch.members
    saves = saves_for(problem, save_every)
    save = one_of("a way to save", save, ("all", "final"))
    if save == "final":
        saves = Saves(saves.last, 1, saves.last)
    check_span(problem, grid, saves.last)
    names, events = [*problem.model.states, *defined_names(problem)], jump_sources(problem)
    check_names([*names, *grid.knobs], FIRINGS if events else ())
    program = MemberProgram(record, saves, output=saves.size * len(problem.y0))
    lead: Callable[[Tile, MemberProgram], Result] = _final if save == "final" else Tile.run
    if altering(problem) or problem.model.language.define:
        room = first_room(problem, saves.last)
        program = MemberProgram(
            trajectory, (saves, room), output=saves.size * (len(names) + 1) + room * events
        )
        lead = functools.partial(_held, names, save == "final")
    work = Work("ensemble", program, lead, key=settings_key(program))
    check_output(32 * program.output, "Raise save_every")
    remedy = 'Raise save_every, use save="final", or sweep fewer values'
    stream = batch.place.will_stream(grid, program.output * problem.dtype.itemsize, remedy)

    def run() -> xr.Dataset:
        warn_of_large_step(batch, saves.last)
        result = batch.results(work, stream)
        values, *log = result.value
        if save == "final":
            variables, coords = by_state(problem, (), values, names), None
        else:
            dim, coords = _times(problem, grid, saves.steps())
            variables = by_state(problem, (dim,), values, names)
        if log:
            times, counts, endless = log
            variables |= of_firings(times, counts, listed=save == "all")
            if endless.any():
                failed = f"in {endless.any(axis=-1).sum():,} of {grid.size:,} members"
                warnings.warn(
                    f"{failed}, {Status.ENDLESS_EVENT!s}", IncompleteWarning, stacklevel=4
                )
        arguments = {"save_every": saves.every, "save": save}
        return batch.dataset(arguments, variables, result, coords)

    return run


def _final(tile: Tile, program: MemberProgram) -> Result:
    result = tile.run(program)
    return result.with_value(result.value[:, 0])


def _held(names: list[str], final: bool, tile: Tile, program: MemberProgram) -> Result:
    """Return the named values, then any events' times, counts and endlessness."""
    saves, room = program.settings

    def attempt(problem: Problem, room: int) -> Result:
        roomier = dataclasses.replace(program, settings=(saves, room))
        return tile._replace(problem=problem).run(roomier)

    if final and not tile.problem.scheme.adapts:  # The counts alone need no room.
        result = attempt(tile.problem, room)
    else:
        result = with_all_times(attempt, tile.problem, room)
    found = result.value
    values = np.dstack([found.y, *(found.defined[name] for name in names[found.y.shape[-1] :])])
    arrays = [values[:, 0] if final else values]
    if log := found.event_log:
        listed = 1 if final else max(log.number.max(), 1)
        arrays += [log.times[:, :listed].copy(), log.number, log.endless]
    return result.with_value(arrays)


def _times(problem: Problem, grid: Members, steps: np.ndarray) -> tuple[str, dict[str, object]]:
    if "dt" not in grid.knobs:
        return "t", {"t": problem.t0 + steps * problem.dt}
    t = problem.t0 + steps * grid.spread("dt", problem.dt)[..., None]
    per_member = np.broadcast_to(t, (*grid.shape, len(steps)))
    return "step", {"step": steps, "t": ((*grid.dims, "step"), per_member)}
