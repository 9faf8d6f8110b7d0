"""The jobs that a study may hold. Each checks its arguments, and returns the work still to do."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import jaxfrac as jf
from jaxfrac.errors import located
from jaxfrac.problem import Problem
from jaxfrac.solution import solvable
from jaxfrac.study.sweeps import by_knob, read_values, table

JOBS = (
    "solve ensemble bifurcation lyapunov regimes basins convergence equilibria critical_step "
    "stability fit check portrait compare"
).split()
Task = Callable[[], Any]


def _solve(problem: Problem, save_every: int = 1) -> Task:
    solvable(problem, save_every)
    return functools.partial(jf.solve, problem, save_every)


def _convergence(problem: Problem, dt: Any = None, exact: Any = None) -> Task:
    return inspect.unwrap(jf.convergence)(problem, read_values(dt), exact=exact)


def _fit(problem: Problem, data: Any, free: Any, **arguments: Any) -> Task:
    with located("data"):
        source = table(data, inspect.signature(jf.read_data).parameters, required=["path"])
    if "experiments" in arguments:
        with located("experiments"):
            arguments["experiments"] = {
                k: by_knob(x) for k, x in table(arguments["experiments"]).items()
            }
    return inspect.unwrap(jf.fit)(problem, jf.read_data(**source), free, **arguments)


def preparer(name: str) -> Callable[..., Task]:
    """Return the function that takes a job's table. Only the jobs in use are imported."""
    if name == "fit":  # for its signature
        return functools.update_wrapper(functools.partial(_fit), inspect.unwrap(jf.fit))
    adapted: dict[str, Any] = {"solve": _solve, "convergence": _convergence}
    return adapted.get(name) or inspect.unwrap(getattr(jf, name))
