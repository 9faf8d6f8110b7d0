"""Trajectories of many members."""

import dataclasses
import functools
import warnings
from collections.abc import Callable

import numpy as np
import xarray as xr

from jaxfrac._common.errors import one_of
from jaxfrac._common.limits import check_output
from jaxfrac._common.types import ByMember, Tree
from jaxfrac.analysis.accuracy.large_steps import warn_of_large_step
from jaxfrac.ensembles import Batch, Kernel, Members, Tile, Work, settings_key
from jaxfrac.ensembles.datasets import FIRINGS, by_state, check_names, failures, of_firings
from jaxfrac.ensembles.preparing import check_reach
from jaxfrac.integrate.status import Status
from jaxfrac.jobs import job
from jaxfrac.observers.event_log import first_room, with_all_times
from jaxfrac.observers.saved_steps import Saves, record, saves_for
from jaxfrac.observers.trajectory import course, defined_names
from jaxfrac.problem import Problem


@job("runs", needs_grid="")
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
    check_reach(problem, grid, saves.last)
    names, events = [*problem.model.states, *defined_names(problem)], problem.model.language.events
    check_names([*names, *grid.knobs], FIRINGS * bool(events))
    kernel = Kernel(record, saves, output=saves.size * len(problem.y0))
    lead: Callable[[Tile, Kernel], list[ByMember]] = _final if save == "final" else Tile.run
    if problem.features or problem.model.language.define:
        room = first_room(problem, saves.last)
        kernel = Kernel(
            course, (saves, room), output=saves.size * (len(names) + 1) + room * len(events)
        )
        lead = functools.partial(_held, names, save == "final")
    work = Work("ensemble", kernel, lead, key=settings_key(kernel))
    check_output(32 * kernel.output, "Raise save_every")
    remedy = 'Raise save_every, use save="final", or sweep fewer values'
    stream = batch.place.will_stream(grid, kernel.output * problem.dtype.itemsize, remedy)

    def run() -> xr.Dataset:
        warn_of_large_step(batch, saves.last)
        values, *ending = batch.run(work, stream)
        fired = [ending.pop(0) for _ in range(3 * bool(events))]
        if save == "final":
            variables, coords = by_state(problem, (), values, names), None
        else:
            dim, coords = _times(problem, grid, saves.steps())
            variables = by_state(problem, (dim,), values, names)
        if events:
            variables |= of_firings(fired[0], fired[1], listed=save == "all")
            if fired[2].any():
                failed = f"in {fired[2].any(axis=-1).sum():,} of {grid.size:,} members"
                warnings.warn(f"{failed}, {Status.ENDLESS_EVENT!s}", stacklevel=4)
        arguments = {"save_every": saves.every, "save": save}
        return batch.dataset(arguments, variables | failures(*ending), None, coords)

    return run


def _final(tile: Tile, kernel: Kernel) -> list[ByMember]:
    values, *ending = tile.run(kernel)
    return [values[:, 0], *ending]


def _held(names: list[str], final: bool, tile: Tile, kernel: Kernel) -> list[ByMember]:
    """Return the named values, then any events' times, counts and endlessness, then the end."""
    saves, room = kernel.settings

    def attempt(problem: Problem, room: int) -> Tree:
        roomier = dataclasses.replace(kernel, settings=(saves, room))
        return tile._replace(problem=problem).run(roomier)

    if final and not tile.problem.scheme.adapts:  # The counts alone need no room.
        found, *ending = attempt(tile.problem, room)
    else:
        found, *ending = with_all_times(attempt, tile.problem, room)
    values = np.dstack([found.y, *(found.defined[name] for name in names[found.y.shape[-1] :])])
    log = found.firings
    fired = [log.times, log.number, log.endless] if log else []
    if fired:
        fired[0] = fired[0][:, : 1 if final else max(fired[1].max(), 1)].copy()
    return [values[:, 0] if final else values, *fired, *ending]


def _times(problem: Problem, grid: Members, steps: np.ndarray) -> tuple[str, dict[str, object]]:
    if "dt" not in grid.knobs:
        return "t", {"t": problem.t0 + steps * problem.dt}
    t = problem.t0 + steps * grid.spread("dt", problem.dt)[..., None]
    per_member = np.broadcast_to(t, (*grid.shape, len(steps)))
    return "step", {"step": steps, "t": ((*grid.dims, "step"), per_member)}
