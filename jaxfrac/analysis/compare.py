"""One problem under several schemes or settings."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from jaxfrac.batch.datasets import by_state, check_names, dataset, failures
from jaxfrac.batch.jobs import job
from jaxfrac.batch.members import Members
from jaxfrac.errors import InputError, located
from jaxfrac.problem import Problem, checked
from jaxfrac.solution import solvable, solve


@job
def compare(problem: Problem, variants: Any, save_every: int = 1) -> Callable[[], xr.Dataset]:
    """Solve variants of a problem that a sweep cannot give, to draw them on one axis.

    Args:
        problem: What the variants share.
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
    check_names(checked(problem).model.states, ["variant"])
    if isinstance(variants, list | tuple):
        variants = {str(scheme): {"scheme": scheme} for scheme in variants}
    if not isinstance(variants, Mapping) or not variants:
        raise InputError(
            'variants must list schemes, or be {"label": {"scheme": "rk4", "dt": 0.1}}.'
        )
    problems = []
    for label, changes in variants.items():
        with located(str(label)):
            problems.append(problem.replace(changes))
            solvable(problems[-1], save_every)

    def run() -> xr.Dataset:
        solutions = [solve(variant, save_every) for variant in problems]
        values = np.full(
            (len(problems), max(len(s.t) for s in solutions), 1 + len(problem.y0)), np.nan
        )
        for row, solution in zip(values, solutions, strict=True):
            row[: len(solution.t)] = np.column_stack([solution.t, solution.y])
        dims, failed_at = ("variant", "sample"), np.array([s.failed_at for s in solutions])
        variables = by_state(problem, dims, values[..., 1:])
        variables |= failures(failed_at, "variant")
        coords = {"variant": [str(label) for label in variants], "t": (dims, values[..., 0])}
        arguments = {"variants": variants, "save_every": save_every}
        return dataset("compare", problem, Members({}), arguments, variables, None, coords)

    return run
