"""Phase portraits: trajectories, with the equilibria and the direction field around them."""

import json
from collections.abc import Callable, Sequence

import numpy as np
import xarray as xr

from jaxfrac._common.errors import InputError, true_or_false
from jaxfrac._common.values import phase_states
from jaxfrac.analysis.equilibria.roots import Equation, Point, alike
from jaxfrac.analysis.stability.classification import Equilibrium
from jaxfrac.ensembles import Batch, Members
from jaxfrac.jobs import get, job
from jaxfrac.jobs.equilibria import equilibria as find_equilibria
from jaxfrac.problem import Problem
from jaxfrac.problem.feature import altering
from jaxfrac.problem.views import is_autonomous, knobs_of_f


@job("phase", shows_runs=True)
def portrait(
    batch: Batch,
    *,
    states: Sequence[str] | None = None,
    save_every: int = 1,
    equilibria: bool = True,
) -> Callable[[], xr.Dataset]:
    """Return an ensemble that `jf.plot` draws in the space of two or three `states`.

    With `equilibria`, the picture shows those near the trajectories, at the problem's own order,
    and if it shows all of the model's states, the direction of f. Both are left out if f depends on
    t or differs between members. The equilibria are also left out where `jf.equilibria` refuses
    the problem, and the direction wherever it is not that of the orbits, as under a delay.
    """
    problem, grid = batch.problem, batch.members
    runs = get("ensemble").prepare(batch, save_every=save_every)
    shown = phase_states(states, problem.model.states)
    rests = not any(feature.obstacle_at_rest(problem) for feature in problem.features)
    one_field = rests and not knobs_of_f(problem, grid.knobs)
    wanted = true_or_false("equilibria", equilibria) and one_field

    def run() -> xr.Dataset:
        defined = wanted and is_autonomous(problem)
        found = _equilibria(problem, grid) if defined else []
        data = runs()
        y = np.stack([data[state].where(data["ok"]).values.ravel() for state in shown], axis=1)
        y = np.vstack([y, problem.y0[[problem.model.states.index(state) for state in shown]]])
        low, high = np.nanmin(y, axis=0), np.nanmax(y, axis=0)
        reach = (high - low) / 2 + 1e-9 * np.abs(high)
        marks = [
            {"y": point.tolist(), "stability": equilibrium.stability}
            for equilibrium in found
            for point in [np.array([equilibrium[state] for state in shown])]
            if ((point >= low - reach) & (point <= high + reach)).all()
        ]
        scene: dict[str, object] = {"states": shown, "equilibria": marks}
        if defined and not altering(problem) and len(shown) == len(problem.model.states):
            corners = np.array([low, high, *(mark["y"] for mark in marks)])
            scene["field"] = _field(problem, shown, corners.min(axis=0), corners.max(axis=0))
        return data.assign_attrs(scene=json.dumps(scene))

    return run


def _equilibria(problem: Problem, grid: Members) -> list[Equilibrium]:
    try:
        return [each for one in _planes(problem, grid) for each in find_equilibria(one)]
    except InputError:  # The past decides where it rests. The runs are worth showing all the same.
        return []


def _planes(problem: Problem, grid: Members) -> list[Problem]:
    """Return a problem for each value that the members give the conserved totals, or for 12."""
    equation = Equation.of(problem, grid.part(range(grid.size)))
    firsts = alike([*(equation.totals[0] @ equation.y0.T).astype(np.float32)])[0]
    starts = equation.y0[firsts[:: 1 + (len(firsts) - 1) // 12], : len(problem.y0)]
    return [problem.replace(y0=y0) for y0 in starts]


def _field(problem: Problem, shown: list[str], low: Point, high: Point) -> list[list[list[float]]]:
    """Return points on a grid and the direction of f at each, in the order of `shown`."""
    axes = np.linspace(low, high, 18 if len(shown) == 2 else 5).T
    points = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(shown))
    columns = [problem.model.states.index(state) for state in shown]
    f = Equation.of(problem)(points[:, np.argsort(columns)])[0][:, columns]
    sound = np.isfinite(f).all(axis=1)
    return [[[float(f"{x:.5g}") for x in row] for row in part[sound]] for part in (points, f)]
