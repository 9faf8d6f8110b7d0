"""Label what each member does in the long run."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array
from numpy.typing import ArrayLike

from jaxfrac.analysis import orbits
from jaxfrac.analysis.destinations import destinations, period_of
from jaxfrac.analysis.lyapunov import lyapunov
from jaxfrac.batch.datasets import check_names, dataset
from jaxfrac.batch.ensemble import saves_after
from jaxfrac.batch.jobs import sweeping_job
from jaxfrac.batch.members import read_members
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
    sweep: Mapping[str, ArrayLike] | None = None,
    *,
    members: Mapping[str, ArrayLike] | None = None,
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

    def run() -> xr.Dataset:
        periods = [period_of(problem, grid, state) for state in range(len(problem.y0))]
        phased = [periods] if min(periods) < np.inf else []  # Others keep their checkpoints' names.
        reduce = functools.partial(_described, saves, scheme.flow, *phased)
        work = Work("regimes", _window, saves, output=window * len(problem.y0), reduce=reduce)
        largest = exponents().isel(index=0)
        table, extinct, failed_at, last = run_members(problem, grid, work)
        orbit: Any = orbits.Orbit(*np.moveaxis(table, -1, 0))
        dt = grid.spread(problem, "dt")
        growth, error = (largest[x].values * dt * steps for x in ("exponent", "uncertainty"))
        neutral = scheme.memory or scheme.flow or 0 in periods
        regime = _labels(orbit, growth, error, failed_at >= 0, neutral)
        loopless = (regime == "undecided") & np.isnan(orbit.zero_one) & (orbit.steady == 0)
        slow = np.flatnonzero((orbit.period == 0) | loopless)
        ends, gone = last.reshape(grid.size, -1)[slow], extinct.reshape(grid.size, -1)
        roots, repels = destinations(problem, grid.part(slow), ends.astype(float), saves.last)
        regime.flat[slow[repels]] = "undecided"
        # Only an orbit that lacks some state altogether can stay bound for a saddle.
        reached = ~repels | ((ends == 0).any(axis=1) & ~loopless.flat[slow])
        limits = np.where(reached[:, None], roots, ends)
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
        variables: dict[str, Any] = {name: ((), values) for name, values in parts.items()}
        variables["extinct"] = (("state",), gone.reshape(extinct.shape))
        arguments = {"transient": transient, "steps": steps}
        coords = {"state": [*problem.model.states]}
        return dataset("regimes", problem, grid, arguments, variables, failed_at, coords)

    return run


def _window(problem: Problem, saves: Saves) -> tuple[Array, ...]:
    power = jnp.broadcast_to(problem.order if problem.scheme.memory else 1.0, problem.y0.shape)
    return *record(problem, saves), jnp.asarray(problem.y0), power


def _described(saves: Saves, flow: bool, *rest: Any) -> tuple[np.ndarray, ...]:
    *periods, (runs, failed_at, starts, powers) = rest
    table = np.tile(np.array(orbits.Orbit(), float), (len(runs), 1))
    extinct, steps = np.zeros(starts.shape, bool), saves.steps().astype(float)
    for i in np.flatnonzero(failed_at < 0):
        y = orbits.scaled(runs[i], starts[i])
        shape = orbits.unwound(runs[i], starts[i], np.ravel(periods)) if periods else y
        table[i] = orbits.describe(shape, steps, flow, float(np.finfo(runs.dtype).eps))
        extinct[i] = orbits.died_out(y, steps, powers[i])
    return table, extinct, failed_at, runs[:, -1]


def _labels(
    orbit: Any, growth: np.ndarray, error: np.ndarray, failed: np.ndarray, neutral: bool
) -> np.ndarray:
    """Weigh the orbit's shape and its tangent's `growth`. `neutral`: a cycle's exponent is 0."""
    cycle = np.where(orbit.period == 0, "equilibrium", "periodic")
    clear = np.abs(growth) > np.maximum(3 * error, _CLEAR_GROWTH)
    attracts = neutral | (orbit.period == 0) | (growth < -np.maximum(3 * error, 1))
    wanders = (orbit.growth <= 2) & (orbit.period != 0) & (orbit.steps != np.inf)
    steady = (orbit.steady > 0) & (orbit.growth < 1.05)
    verdicts: list[Any] = [
        (failed | (orbit.growth > 100), "diverged"),
        (orbit.exact > 0, cycle),
        (clear & (growth > 0), np.where(wanders, "chaotic", "undecided")),
        ((orbit.period >= 0) & attracts, cycle),
        (steady & (np.abs(growth) < _CLEAR_GROWTH), "quasi-periodic"),
    ]
    return np.select([test for test, _ in verdicts], [x for _, x in verdicts], "undecided")
