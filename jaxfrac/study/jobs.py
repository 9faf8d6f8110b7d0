"""The jobs that a study may hold. Each checks its arguments, and returns the work still to do."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

from jaxfrac.analysis.basins import basins
from jaxfrac.analysis.bifurcation import bifurcation
from jaxfrac.analysis.checks import check
from jaxfrac.analysis.compare import compare
from jaxfrac.analysis.convergence import convergence
from jaxfrac.analysis.critical_step import critical_step
from jaxfrac.analysis.equilibria import equilibria
from jaxfrac.analysis.lyapunov import lyapunov
from jaxfrac.analysis.portrait import portrait
from jaxfrac.analysis.regimes import regimes
from jaxfrac.analysis.stability import stability
from jaxfrac.batch.ensemble import ensemble
from jaxfrac.errors import located
from jaxfrac.files.measurements import read_data
from jaxfrac.fitting.fit import fit
from jaxfrac.problem import Problem
from jaxfrac.solution import saves_for, solve
from jaxfrac.study.sweeps import by_knob, read_values, table

Task = Callable[[], Any]


def _solve(problem: Problem, save_every: int = 1) -> Task:
    saves_for(problem, save_every)
    return functools.partial(solve, problem, save_every)


def _convergence(problem: Problem, dt: Any = None, exact: Any = None) -> Task:
    return inspect.unwrap(convergence)(problem, read_values(dt), exact=exact)


@functools.wraps(fit, assigned=())  # for its signature
def _fit(problem: Problem, data: Any, free: Any, **arguments: Any) -> Task:
    with located("data"):
        source = table(data, inspect.signature(read_data).parameters, required=["path"])
    if "experiments" in arguments:
        with located("experiments"):
            arguments["experiments"] = {
                k: by_knob(x) for k, x in table(arguments["experiments"]).items()
            }
    return inspect.unwrap(fit)(problem, read_data(**source), free, **arguments)


JOBS: dict[str, Callable[..., Task]] = {
    "solve": _solve,
    "ensemble": inspect.unwrap(ensemble),
    "bifurcation": inspect.unwrap(bifurcation),
    "lyapunov": inspect.unwrap(lyapunov),
    "regimes": inspect.unwrap(regimes),
    "basins": inspect.unwrap(basins),
    "convergence": _convergence,
    "equilibria": inspect.unwrap(equilibria),
    "critical_step": inspect.unwrap(critical_step),
    "stability": inspect.unwrap(stability),
    "fit": _fit,
    "check": inspect.unwrap(check),
    "portrait": inspect.unwrap(portrait),
    "compare": inspect.unwrap(compare),
}
