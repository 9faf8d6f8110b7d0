"""The stability of an equilibrium over a sweep."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from jaxfrac.analysis import criteria
from jaxfrac.analysis.equilibria import nearest, read_near
from jaxfrac.analysis.roots import Equation, check_autonomous, read_box, scattered
from jaxfrac.batch.datasets import by_state, check_names, dataset
from jaxfrac.batch.jobs import sweeping_job
from jaxfrac.batch.members import Members, read_members
from jaxfrac.batch.running import run_members
from jaxfrac.batch.work import Work
from jaxfrac.limits import check_output
from jaxfrac.problem import Problem, checked

_PARTS = ("stable", "marginal", "critical_order", "scheme_stable", "scheme_marginal", "multiplier")
_STARTS = 16


@sweeping_job
def stability(
    problem: Problem,
    sweep: Mapping[str, Any] | None = None,
    *,
    members: Mapping[str, Any] | None = None,
    near: Any = None,
) -> Callable[[], xr.Dataset]:
    """Test each member's equilibrium nearest to `near`, with no time stepping.

    Args:
        problem: What all members share.
        sweep: Values of each knob, which span a grid.
        members: In place of `sweep`, paired values.
        near: Values by state. By default the problem's own stable equilibrium nearest to y0.

    Returns:
        Over the sweep: the equilibrium, a variable per state; `stable`, `marginal` and
        `critical_order` in the system itself; where the scheme has a test, `scheme_stable`,
        `scheme_marginal` and the largest modulus of a `multiplier`; and `ok`, which is false where
        no equilibrium was found.

    Examples:
        >>> import jaxfrac as jf
        >>> problem = jf.Problem(jf.models.lorenz, y0=(1, 1, 1), dt=0.01)
        >>> stability(problem, {"order": [0.99, 1]}, near=(8, 8, 27)).stable.values
        array([ True, False])
    """
    grid, states = read_members(checked(problem), sweep, members), problem.model.states
    check_names([*states, *grid.knobs], _PARTS)
    check_output(grid.size * 8 * (len(states) + 4), "Sweep fewer values")
    parts = _PARTS[: 5 if problem.scheme.name == "grunwald_letnikov" else 3]
    parts = _PARTS if criteria.has_multipliers(problem, _order(problem, grid)) else parts
    given = read_near(problem, near)

    def run() -> xr.Dataset:
        check_autonomous(problem)
        point = nearest(problem, None).y if given is None else given
        chunk = int(np.clip(2**18 // len(states) ** 2, 1, 2**14))
        y, ok, *found = run_members(
            problem, grid, Work("stability", _tested, len(parts), (point,), chunk=chunk)
        )
        variables = by_state(problem, (), y)
        variables |= {name: ((), x) for name, x in zip(parts, found, strict=True)}
        variables["ok"] = ((), ok)
        return dataset("stability", problem, grid, {"near": point}, variables, None)

    return run


def _order(problem: Problem, grid: Members) -> np.ndarray:
    orders = [grid.spread(problem, f"order.{state}") for state in problem.model.states]
    return criteria.common_order(orders, "Matignon's criterion")


def _tested(problem: Problem, grid: Members, count: int, point: np.ndarray) -> list[np.ndarray]:
    """Return the equilibria, whether they were found, and the first `count` of `_PARTS`."""
    y = _nearest_roots(problem, grid, point)
    ok, order = np.isfinite(y).all(axis=1), np.broadcast_to(_order(problem, grid), grid.size)
    equation = Equation(problem, grid.at(np.arange(grid.size)))
    found = criteria.spectrum(equation, y)
    sides = found.sides(order).max(axis=1)
    under_scheme, multipliers = criteria.scheme_sides(equation, y, found, order)
    parts = [ok & (sides < 0), ok & (sides == 0), np.where(ok, found.critical_order, np.nan)]
    if under_scheme is not None:
        parts += [ok & (under_scheme < 0), ok & (under_scheme == 0)]
    if multipliers is not None:
        parts.append(np.where(ok, np.abs(multipliers).max(axis=1), np.nan))
    return [y, ok, *parts[:count]]


def _nearest_roots(problem: Problem, grid: Members, point: np.ndarray) -> np.ndarray:
    """Return each member's root nearest to `point`, or NaN."""
    every = grid.at(np.arange(grid.size))
    knobs = {name: every[name] for name in problem._knobs_of_f(every)}
    # Members that differ only in other knobs share their roots.
    table = np.column_stack([np.zeros(grid.size), *knobs.values()])
    _, firsts, shared = np.unique(table, axis=0, return_index=True, return_inverse=True)
    equation = Equation(problem, knobs).rows(firsts)

    def best_of(starts: np.ndarray) -> np.ndarray:  # (start, member, state)
        repeated = equation.rows(np.tile(np.arange(len(firsts)), len(starts)))
        roots = repeated.solve(starts.reshape(-1, len(point))).reshape(starts.shape)
        distances = np.nan_to_num(np.linalg.norm(roots - point, axis=-1), nan=np.inf)
        return roots[distances.argmin(axis=0), np.arange(len(firsts))]

    count = int(np.clip(16384 // len(firsts), _STARTS, 1024))
    starts = np.vstack(
        [point, scattered(np.abs(point) + (point == 0), read_box(problem, None), count)]
    )
    roots = best_of(np.repeat(starts[:, None], len(firsts), axis=1))
    # What one member found is a good start for those beside it.
    return best_of(np.stack([np.roll(roots, k, axis=0) for k in (0, 1, -1, 5, -5)]))[shared.ravel()]
