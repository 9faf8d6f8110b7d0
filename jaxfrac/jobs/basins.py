"""Basins of attraction over a grid of starting values."""

import functools
import warnings
from collections.abc import Callable

import numpy as np
import xarray as xr

from jaxfrac._common.errors import InputError, listed
from jaxfrac._common.limits import check_output
from jaxfrac._common.values import as_number
from jaxfrac.analysis.accuracy.large_steps import warn_of_large_step
from jaxfrac.analysis.attractors.basins import attractors
from jaxfrac.analysis.attractors.exponents import PARTS
from jaxfrac.analysis.attractors.limit_sets import grows_steadily, is_positive, tangent_escapes
from jaxfrac.analysis.equilibria.roots import Flags
from jaxfrac.ensembles import Batch, MemberProgram, Members, Work, settings_key, version_at_jumps
from jaxfrac.ensembles.datasets import Variables, check_names
from jaxfrac.ensembles.preparing import check_span
from jaxfrac.jobs import get, job
from jaxfrac.observers.saved_steps import saves_after
from jaxfrac.observers.statistics import outline
from jaxfrac.problem.problem import check_spaced

_STATISTICS = ("_low", "", "_high")


def _report(data: xr.Dataset) -> list[str]:
    shares = listed(f"{share:.1%}" for share in data["share"].values)
    return [f"Attractors found: {data.sizes['attractor']}. Their shares: {shares or 'none'}."]


@job("basins", report=_report)
def basins(
    batch: Batch, *, transient: int, keep: int, tolerance: float = 0.03
) -> Callable[[], xr.Dataset]:
    """Group starting values by the attractor on which they are in the `keep` steps.

    An attractor is known by each state's least, mean and greatest value, so `keep` should span
    it several times. Members are joined if these differ by less than `tolerance`, as a share of
    the extent of all attractors.

    Returns:
        Over the sweep: `basin`, the number of the attractor, or −1 if the run diverged and −2 if it
        is undecided; `ok` and `failed_at`. Over `attractor`, largest first: its `share` of the
        members, and for each state x its mean `x` with `x_low` and `x_high`.

    Examples:
        >>> import jaxfrac as jf
        >>> wells = jf.Problem(jf.Model.from_equations({"x": "x - x^3"}), [0], dt=0.1)
        >>> found = basins(wells, {"y0.x": [-2, 0.1, 1, 2]}, transient=300, keep=20)
        >>> found.x.values.round(3), found.share.values
        (array([ 1., -1.]), array([0.75, 0.25]))
    """
    problem, grid, states = batch.problem, batch.members, batch.problem.model.states
    check_spaced(problem, grid.knobs, "transient and keep")
    others = [knob for knob in grid.knobs if not knob.is_start]
    if others or not grid.knobs:
        raise InputError(
            f'basins sweeps starting values alone, such as "y0.{states[0]}"'
            + (f", but {others[0]} moves the attractors. Fix it." if others else ".")
        )
    check_names(states, ["basin", "attractor", "share"])
    check_names(states, [x + ending for x in states for ending in ("_low", "_high")])
    saves = saves_after(transient, keep, 2)
    check_span(problem, grid, saves.last)
    if not 0 < as_number("tolerance", tolerance) < 1:
        raise InputError(f"tolerance is a share, so it must lie in (0, 1), not {tolerance}.")
    check_output(grid.size * len(states) * 200, "Sweep fewer values")
    program = MemberProgram(outline, saves)
    work = Work("basins", program, key=settings_key(program), version=version_at_jumps(problem))

    def run() -> xr.Dataset:
        warn_of_large_step(batch, saves.last)
        result = batch.results(work)
        halves = result.value[0].reshape(grid.size, 2, 3, -1).astype(float)
        unstable = functools.partial(_unstable, batch, saves.last)
        basin, outlines = attractors(problem, grid, saves, halves, float(tolerance), unstable)
        arguments = {"transient": saves.first - 1, "keep": saves.size, "tolerance": tolerance}
        variables: Variables = {"basin": ((), basin.reshape(grid.shape))}
        coords = {"attractor": np.arange(len(outlines))}
        found = {"share": np.bincount(basin[basin >= 0], minlength=len(outlines)) / grid.size}
        for i, state in enumerate(states):
            found |= {state + end: outlines[:, k, i] for k, end in enumerate(_STATISTICS)}
        data = batch.dataset(arguments, variables, result, coords)
        return data.assign({name: ("attractor", values) for name, values in found.items()})

    return run


def _unstable(batch: Batch, length: int, members: Members) -> Flags:
    """Say whose tangent grows through the second half of a run of this `length`."""
    steps = length // 2
    if steps < PARTS:
        return np.zeros(members.size, bool)
    problem, transient = batch.problem, length - steps

    def exponents(part: Members, running: bool) -> xr.Dataset:
        some = batch._replace(members=part)
        with warnings.catch_warnings(action="ignore"):  # The first run has given those that apply.
            return get("lyapunov").prepare(
                some, transient=transient, steps=steps, running=running
            )()

    largest, time = exponents(members, running=False), steps * problem.dt
    growth, error = (largest[x].values.ravel() * time for x in ("exponent", "uncertainty"))
    unstable = tangent_escapes(growth, error)
    slight = np.flatnonzero(~unstable & is_positive(growth, error, steps, problem.dtype))
    if slight.size:
        running = exponents(members.part(slight), running=True)["running"]
        estimates = running.values.reshape(slight.size, -1)
        unstable[slight] = grows_steadily(estimates, running["averaged"].values, transient)
    return unstable
