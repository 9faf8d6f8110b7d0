"""Label what each member does in the long run."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array

from jaxfrac.analysis import criteria, orbits
from jaxfrac.analysis.lyapunov import lyapunov
from jaxfrac.analysis.roots import Equation, is_autonomous
from jaxfrac.batch.datasets import check_names, dataset
from jaxfrac.batch.ensemble import saves_after
from jaxfrac.batch.jobs import sweeping_job
from jaxfrac.batch.members import Members, read_members
from jaxfrac.batch.running import run_members
from jaxfrac.batch.work import Work
from jaxfrac.driver import Saves, record
from jaxfrac.errors import whole_number
from jaxfrac.problem import Problem, checked

_PARTS = ("regime", "period", "period_time", "uncertainty", "zero_one", "extinct", "state")
_MAP_WINDOW = 2048  # A map without memory shows all there is to see in so many steps.
_CLEAR_GROWTH = 6  # in e-folds. On a circle or a torus, a tangent's length varies by less.


@sweeping_job
def regimes(
    problem: Problem,
    sweep: Mapping[str, Any] | None = None,
    *,
    members: Mapping[str, Any] | None = None,
    transient: int,
    steps: int,
) -> Callable[[], xr.Dataset]:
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
    grid, scheme = read_members(checked(problem), sweep, members), problem.scheme
    check_names(grid.knobs, _PARTS)
    transient, steps = whole_number("transient", transient, 0), whole_number("steps", steps, 100)
    exponents = inspect.unwrap(lyapunov)(
        problem, sweep, members=members, transient=transient, steps=steps
    )
    window = steps if scheme.flow or scheme.memory else min(steps, _MAP_WINDOW)
    saves = saves_after(problem, transient + steps - window, window)
    reduce = functools.partial(_described, saves, scheme.flow)
    work = Work("regimes", _window, saves, output=window * len(problem.y0), reduce=reduce)

    def run() -> xr.Dataset:
        largest = exponents().isel(index=0)
        table, extinct, failed_at, last = run_members(problem, grid, work)
        orbit: Any = orbits.Orbit(*np.moveaxis(table, -1, 0))
        dt = grid.spread(problem, "dt")
        growth, error = (largest[x].values * dt * steps for x in ("exponent", "uncertainty"))
        regime = _labels(orbit, growth, error, failed_at >= 0, scheme.memory or scheme.flow)
        closing = np.flatnonzero((regime == "equilibrium") & (orbit.exact == 0))
        ends = last.reshape(grid.size, -1)[closing].astype(float)
        regime.flat[closing[_repelled(problem, grid, closing, ends)]] = "undecided"
        periodic = regime == "periodic"
        parts = {
            "regime": regime,
            "period": np.where(periodic, orbit.period, 0).astype(np.int32),
            "period_time": np.where(periodic, orbit.steps * dt, np.nan),
            "exponent": largest["exponent"].values,
            "uncertainty": largest["uncertainty"].values,
            "zero_one": orbit.zero_one,
        }
        variables: dict[str, Any] = {name: ((), values) for name, values in parts.items()}
        variables["extinct"] = (("state",), extinct)
        arguments = {"transient": transient, "steps": steps}
        coords = {"state": [*problem.model.states]}
        return dataset("regimes", problem, grid, arguments, variables, failed_at, coords)

    return run


def _window(problem: Problem, saves: Saves) -> tuple[Array, ...]:
    power = jnp.broadcast_to(problem.order if problem.scheme.memory else 1.0, problem.y0.shape)
    return *record(problem, saves), jnp.asarray(problem.y0), power


def _described(saves: Saves, flow: bool, arrays: Any) -> tuple[np.ndarray, ...]:
    runs, failed_at, starts, powers = arrays
    table = np.tile(np.array(orbits.Orbit(), float), (len(runs), 1))
    extinct, steps = np.zeros(starts.shape, bool), saves.steps().astype(float)
    for i in np.flatnonzero(failed_at < 0):
        y = np.asfortranarray(runs[i]) / orbits.scale_of(runs[i], starts[i])
        table[i] = orbits.describe(y, steps, flow, float(np.finfo(runs.dtype).eps))
        extinct[i] = orbits.died_out(y, steps, powers[i])
    return table, extinct, failed_at, runs[:, -1]


def _repelled(problem: Problem, grid: Members, numbers: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Say which of the members that slow down near `y` head for an unstable equilibrium."""
    orders = [grid.spread(problem, f"order.{state}") for state in problem.model.states]
    equal = all(np.all(order == orders[0]) for order in orders)
    if not (numbers.size and equal and is_autonomous(problem)):
        return np.zeros(len(numbers), bool)
    equation = Equation(problem, grid.at(numbers))
    order, roots = np.broadcast_to(orders[0], grid.shape).ravel()[numbers], equation.solve(y)
    found = criteria.spectrum(equation, roots)
    sides = criteria.scheme_sides(equation, roots, found, order)[0]
    return (found.sides(order).max(axis=1) if sides is None else sides) > 0


def _labels(orbit: Any, growth: Any, error: Any, failed: Any, neutral: bool) -> np.ndarray:
    """Weigh the orbit's shape and its tangent's `growth`. `neutral`: a cycle's exponent is 0."""
    cycle = np.where(orbit.period == 0, "equilibrium", "periodic")
    clear = np.abs(growth) > np.maximum(3 * error, _CLEAR_GROWTH)
    attracts = neutral | (orbit.period == 0) | (growth < -np.maximum(3 * error, 1))
    verdicts: list[Any] = [
        (failed | (orbit.growth > 100), "diverged"),
        (orbit.exact > 0, cycle),
        (clear & (growth > 0), np.where(orbit.growth > 2, "undecided", "chaotic")),
        ((orbit.period >= 0) & attracts, cycle),
        ((orbit.steady > 0) & (np.abs(growth) < _CLEAR_GROWTH), "quasi-periodic"),
    ]
    return np.select([test for test, _ in verdicts], [x for _, x in verdicts], "undecided")
