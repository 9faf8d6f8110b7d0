"""Label what each member does in the long run."""

import dataclasses
import warnings
from collections.abc import Callable

import numpy as np
import xarray as xr

from jaxfrac._common.errors import whole_number
from jaxfrac._common.types import ByMember
from jaxfrac.analysis.attractors import orbits
from jaxfrac.analysis.attractors.limit_sets import (
    grows_steadily,
    has_jumps,
    is_clock,
    is_positive,
    limit_sets,
    may_level_off,
    needs_tangents,
    period_of,
    tangent_escapes,
)
from jaxfrac.analysis.equilibria.roots import Flags
from jaxfrac.ensembles import Batch, MemberProgram, Tile, Work
from jaxfrac.ensembles.datasets import Variables, check_names
from jaxfrac.ensembles.work import padded
from jaxfrac.integrate.result import Result
from jaxfrac.jobs import get, job
from jaxfrac.observers.saved_steps import saves_after
from jaxfrac.observers.statistics import MOST_POINTS, stretch

_PARTS = ("regime", "period", "period_time", "uncertainty", "zero_one", "extinct", "state")


def _report(data: xr.Dataset) -> list[str]:
    found = zip(*np.unique(data["regime"], return_counts=True), strict=True)
    return [", ".join(f"{regime}: {count:,}" for regime, count in found)]


@job(
    "regimes",
    report=_report,
)
def regimes(batch: Batch, *, transient: int, steps: int) -> Callable[[], xr.Dataset]:
    """Label each member by what it does in the `steps` after the `transient`.

    Returns:
        Over the sweep: `regime`, which is "equilibrium", "periodic", "quasi-periodic", "chaotic",
        "diverged" or "undecided"; `period` (steps of a map, loops of a flow, else 0) and
        `period_time`; the largest `exponent` with its `uncertainty`; `zero_one`, the 0–1 test's
        second opinion; `extinct`, over `state` too; and `ok` and `failed_at`.

    Examples:
        >>> import jaxfrac as jf
        >>> problem = jf.Problem(jf.models.logistic_map, y0=[0.1], scheme="map")
        >>> found = regimes(problem, {"r": [2.5, 3.5, 3.9]}, transient=1000, steps=5000)
        >>> found.regime.values.tolist(), found.period.values.tolist()
        (['equilibrium', 'periodic', 'chaotic'], [0, 4, 0])
    """
    problem, grid, scheme = batch.problem, batch.members, batch.problem.scheme
    check_names(grid.knobs, _PARTS)
    transient, steps = whole_number("transient", transient, 0), whole_number("steps", steps, 100)
    exponents = get("lyapunov").prepare(batch, transient=transient, steps=steps)
    window = steps if scheme.flow or scheme.memory else min(steps, MOST_POINTS)
    saves = saves_after(transient + steps - window, window)

    def run() -> xr.Dataset:
        periods = [period_of(problem, grid, state) for state in range(len(problem.y0))]
        clocks = 0 in periods or any(
            is_clock(problem, grid, x) for x, _ in problem.model.language.angles
        )
        phased = [periods] if min(periods) < np.inf else []  # Others keep their checkpoints' names.
        program = MemberProgram(
            stretch, (saves, tuple(periods)), output=2 * MOST_POINTS * len(problem.y0)
        )
        work = Work("regimes", program, _described, key=(saves, (), (saves, scheme.flow, *phased)))
        largest = exponents().isel(index=0)
        table, extinct, failed_at, last = batch.run(work)
        table = padded(table.reshape(grid.size, -1), len(orbits.Orbit._fields))
        orbit = orbits.Orbit(*table.T.reshape(-1, *grid.shape))
        dt = grid.spread("dt", problem.dt)
        growth, error = (largest[x].values * dt * steps for x in ("exponent", "uncertainty"))
        neutral = scheme.memory or scheme.flow or clocks
        regime = orbits.labels(orbit, growth, error, failed_at >= 0, neutral)
        if (outdated := np.flatnonzero(_is_outdated(orbit, regime, scheme.flow))).size:
            some = batch._replace(members=grid.part(outdated))
            again = some.run(dataclasses.replace(work, name="tori", version=2))[0]
            table[outdated] = again.reshape(outdated.size, -1)
            orbit = orbits.Orbit(*table.T.reshape(-1, *grid.shape))
            regime = orbits.labels(orbit, growth, error, failed_at >= 0, neutral)
        if has_jumps(problem) and scheme.memory:  # Remembered jumps make an orbit drift.
            fractional = sum(x != 1 for x in grid.by_state(problem, "order")) > 0
            regime[
                (regime == "quasi-periodic")
                & (fractional | any(x.varies_order for x in problem.features))
            ] = "undecided"
        loopless = (regime == "undecided") & np.isnan(orbit.zero_one) & (orbit.steady == 0)
        slow = np.flatnonzero((orbit.period == 0) | loopless)
        growing = np.flatnonzero((regime == "diverged") & (failed_at < 0))
        y, gone = last.reshape(grid.size, -1).astype(float), extinct.reshape(grid.size, -1)
        roots, sides = limit_sets(problem, grid.part(slow), y[slow], saves.last)
        repels, braked = sides > 0, may_level_off(problem, grid.part(growing), y[growing])
        if needs_tangents(problem, grid):
            rests = np.ravel(orbit.period == 0)[slow]
            repels |= rests & np.ravel(tangent_escapes(growth, error))[slow]
            grows = np.ravel(is_positive(growth, error, steps, problem.dtype))[slow]
            if (slight := rests & grows & ~repels & (sides == 0)).any():
                some = batch._replace(members=grid.part(slow[slight]))
                repels[slight] = _grows_steadily(some, transient, steps)
        regime.flat[np.append(slow[repels], growing[braked])] = "undecided"
        # Only an orbit that lacks some state altogether can stay bound for a saddle.
        reached = ~repels | ((y[slow] == 0).any(axis=1) & ~loopless.flat[slow])
        limits = np.where(reached[:, None], roots, y[slow])
        gone[slow] = np.where(np.isnan(limits), gone[slow], limits == 0)
        periodic = regime == "periodic"
        parts = {
            "regime": regime,
            "period": np.where(periodic, orbit.period, 0).astype(np.int32),
            "period_time": np.where(periodic, orbit.steps * dt, np.nan),
            "exponent": largest["exponent"].values,
            "uncertainty": largest["uncertainty"].values,
            "zero_one": orbit.zero_one,
        }
        variables: Variables = {name: ((), values) for name, values in parts.items()}
        variables["extinct"] = (("state",), gone.reshape(extinct.shape))
        arguments = {"transient": transient, "steps": steps}
        coords = {"state": [*problem.model.states]}
        return batch.dataset(arguments, variables, Result(None, failed_at), coords)

    return run


def _is_outdated(orbit: orbits.Orbit, regime: ByMember, is_flow: bool) -> Flags:
    """Say whose label rests on the checkpoint of a release that did not keep enough evidence."""
    is_torus = regime == "quasi-periodic"
    in_steps = (regime == "periodic") & (orbit.steps == orbit.period)  # It was read as a map.
    return (is_torus & np.isnan(orbit.torus)) | (
        is_flow & np.isnan(orbit.coarse) & (is_torus | in_steps)
    )


def _grows_steadily(batch: Batch, transient: int, steps: int) -> Flags:
    """Run the tangents again, to see how their growth is spread over the steps."""
    with warnings.catch_warnings(action="ignore"):  # The first run has given those that apply.
        found = get("lyapunov").prepare(batch, transient=transient, steps=steps, running=True)()
    estimates = found["running"].values.reshape(batch.members.size, -1)
    return grows_steadily(estimates, found["averaged"].values, transient)


def _described(tile: Tile, program: MemberProgram) -> list[ByMember]:
    result = tile.run(program)
    (found, units), failed_at = result.value, result.failed_at
    problem, window, states = tile.problem, program.settings[0], units.shape[1]
    orders = tile.members.table(problem, "order")
    table = np.column_stack(
        orbits.describe(found, window, orbits.steps_of_a_map(problem, tile.members))
    )
    table[failed_at >= 0] = orbits.UNKNOWN
    extinct = orbits.died_out(found.quarters, units, window, orders**problem.scheme.memory)
    return [table, extinct, failed_at, found.tail[:, -1, :states]]
