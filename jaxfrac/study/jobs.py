"""The jobs that a study may hold. Each checks its arguments, and returns the work still to do."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

from jaxfrac.analysis.bifurcation import bifurcation
from jaxfrac.analysis.convergence import convergence
from jaxfrac.analysis.lyapunov import lyapunov
from jaxfrac.batch.ensemble import ensemble
from jaxfrac.problem import Problem
from jaxfrac.solution import saves_for, solve
from jaxfrac.study.sweeps import read_values

Task = Callable[[], Any]


def _solve(problem: Problem, save_every: int = 1) -> Task:
    saves_for(problem, save_every)
    return functools.partial(solve, problem, save_every)


def _convergence(problem: Problem, dt: Any = None, exact: Any = None) -> Task:
    return inspect.unwrap(convergence)(problem, read_values(dt), exact=exact)


JOBS: dict[str, Callable[..., Task]] = {
    "solve": _solve,
    "ensemble": inspect.unwrap(ensemble),
    "bifurcation": inspect.unwrap(bifurcation),
    "lyapunov": inspect.unwrap(lyapunov),
    "convergence": _convergence,
}
