"""One problem under several schemes or settings."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from jaxfrac._common.errors import InputError, located
from jaxfrac.analysis.accuracy.first_jump import warn_of_first_jump
from jaxfrac.analysis.accuracy.large_steps import warn_of_large_step
from jaxfrac.ensembles import Batch
from jaxfrac.ensembles.datasets import (
    FIRINGS,
    REPORT,
    by_state,
    check_names,
    failures,
    of_firings,
    padded_times,
)
from jaxfrac.ensembles.preparing import prepared
from jaxfrac.integrate.result import Result
from jaxfrac.jobs import job
from jaxfrac.jobs.solve import solving
from jaxfrac.observers.trajectory import defined_names
from jaxfrac.problem.feature import jump_sources
from jaxfrac.problem.views import steps_to_run


@job("runs", sweeps=False, shows_runs=True)
def compare(batch: Batch, variants: object, save_every: int = 1) -> Callable[[], xr.Dataset]:
    """Solve variants of a problem that a sweep cannot give, to draw them on one axis.

    Args:
        variants: Names of schemes, or {label: what `problem.replace` takes}.
        save_every: Save one step in so many.

    Returns:
        A variable per state over (variant, sample), with a `t` per variant, padded with NaN.

    Examples:
        >>> import jaxfrac as jf
        >>> decay = jf.Problem(jf.Model.from_equations({"y": "-y"}), [1], dt=0.5, t_end=1)
        >>> compare(decay, ["euler", "rk4"])["y"][:, -1].values.round(3)
        array([0.25 , 0.368])
    """
    problem = batch.problem
    names = [*problem.model.states, *(defined := defined_names(problem))]
    check_names(names, ["variant", *(FIRINGS if jump_sources(problem) else ())])
    labelled = read_variants(variants)
    runs, problems = [], []
    for label, changes in labelled.items():
        with located(str(label)):
            problems.append(problem.replace(changes))
            runs.append(solving(batch.place.backend, problems[-1], save_every))
    adapts = any(one.scheme.adapts for one in problems)
    check_names(names, REPORT * adapts)

    def run() -> xr.Dataset:
        for one in problems:
            if warn_of_large_step(
                batch._replace(problem=prepared(one, batch.members)), steps_to_run(one)
            ):
                break
        others = [one for one in problems if not one.formulas.kernel.is_power_law]
        if others and problem.formulas.kernel.is_power_law:  # Or else the job has told of it.
            warn_of_first_jump(others[0], batch.members, stacklevel=5)
        solutions = [variant() for variant in runs]
        values = np.full((len(runs), max(len(s.t) for s in solutions), 1 + len(names)), np.nan)
        for row, solution in zip(values, solutions, strict=True):
            row[: len(solution.t)] = np.column_stack(
                [solution.t, solution.y, *map(solution.__getitem__, defined)]
            )
        dims, failed_at = ("variant", "sample"), np.array([s.failed_at for s in solutions])
        variables = by_state(problem, dims, values[..., 1:], names)
        if jump_sources(problem):
            counts = np.array([list(map(len, s.events)) for s in solutions], np.int32)
            times = [
                padded_times(list(map(np.asarray, s.events)), max(counts.max(), 1))
                for s in solutions
            ]
            variables |= of_firings(np.stack(times), counts, dims[:1])
        taken = [s.steps_taken for s in solutions]
        steps = [one.steps if n is None else n for n, one in zip(taken, problems, strict=True)]
        report = np.array([[s.status for s in solutions], steps])
        ending = Result(None, failed_at, *report) if adapts else Result(None, failed_at)
        variables |= failures(ending, dims=dims[:1])
        coords = {"variant": [str(label) for label in labelled], "t": (dims, values[..., 0])}
        arguments = {"variants": labelled, "save_every": save_every}
        return batch.dataset(arguments, variables, None, coords)

    return run


def read_variants(variants: object) -> Mapping[str, Any]:
    """Return what each variant changes, by its label."""
    if isinstance(variants, list | tuple):
        variants = {str(scheme): {"scheme": scheme} for scheme in variants}
    if not isinstance(variants, Mapping) or not variants:
        raise InputError(
            'variants must list schemes, or be {"label": {"scheme": "rk4", "dt": 0.1}}.'
        )
    return variants
