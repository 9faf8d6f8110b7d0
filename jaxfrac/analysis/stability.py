"""The stability of an equilibrium over a sweep."""

from collections.abc import Callable, Mapping

import numpy as np
import xarray as xr
from jaxtyping import Float

from jaxfrac.analysis import criteria
from jaxfrac.analysis.equilibria import nearest, read_near
from jaxfrac.analysis.roots import (
    Equation,
    Point,
    Points,
    alike,
    check_autonomous,
    nearest_of,
    read_box,
    scattered,
)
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
    sweep: Mapping[str, object] | None = None,
    *,
    members: Mapping[str, object] | None = None,
    near: object = None,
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
    parts = _PARTS[: 5 if criteria.has_step_limits(problem) else 3]
    parts = _PARTS if criteria.has_multipliers(problem, _order(problem, grid)) else parts
    given = read_near(problem, near)

    def run() -> xr.Dataset:
        check_autonomous(problem)
        point = nearest(problem, None).y if given is None else given
        chunk = int(np.clip(2**18 // len(states) ** 2, 1, 2**14))
        # Checkpoints from before totals were kept hold other equilibria, under the plain name.
        some = grid.at(np.linspace(0, grid.size - 1, min(grid.size, chunk, 1024)).astype(int))
        name = "stability" + "_in_plane" * bool(Equation(problem, some).totals.size)
        work = Work(name, _tested, len(parts), (point,), chunk=chunk)
        y, ok, *found = run_members(problem, grid, work)
        variables = by_state(problem, (), y)
        variables |= {name: ((), x) for name, x in zip(parts, found, strict=True)}
        variables["ok"] = ((), ok)
        return dataset("stability", problem, grid, {"near": point}, variables, None)

    return run


def _order(problem: Problem, grid: Members) -> criteria.Order:
    orders = [grid.spread(problem, f"order.{state}") for state in problem.model.states]
    return criteria.common_order(orders, "Matignon's criterion")


def _tested(problem: Problem, grid: Members, count: int, point: Point) -> list[np.ndarray]:
    """Return the equilibria, whether they were found, and the first `count` of `_PARTS`."""
    equation = Equation(problem, grid.at(np.arange(grid.size)))
    y = _nearest_roots(equation, point) + np.zeros((grid.size, 1))
    ok, order = np.isfinite(y).all(axis=1), np.broadcast_to(_order(problem, grid), grid.size)
    found = criteria.spectrum(equation, y)
    sides = found.sides(order).max(axis=1)
    under_scheme, multipliers = criteria.scheme_sides(equation, y, found, order)
    parts = [ok & (sides < 0), ok & (sides == 0), np.where(ok, found.critical_order, np.nan)]
    if under_scheme is not None:
        parts += [ok & (under_scheme < 0), ok & (under_scheme == 0)]
    if multipliers is not None:
        parts.append(np.where(ok, np.abs(multipliers).max(axis=1), np.nan))
    return [y, ok, *parts[:count]]


def _nearest_roots(members: Equation, point: Point) -> Points:
    """Return each member's root nearest to `point`, or NaN. One row may serve for all."""
    problem, knobs = members.problem, members.knobs
    names = problem._knobs_of_f(knobs)
    names += [name for name in knobs if name.startswith("y0.") and members.totals.size]
    # Members that differ only in other knobs share their roots.
    firsts, shared = alike([knobs[name] for name in names])
    equation = Equation(problem, {name: knobs[name] for name in names}, members.totals).rows(firsts)

    def best_of(starts: Float[np.ndarray, "start member state"]) -> Points:
        repeated = equation.rows(np.tile(np.arange(len(firsts)), len(starts)))
        roots = repeated.solve(starts.reshape(-1, len(point)))
        return nearest_of(roots.reshape(starts.shape), point)

    count = int(np.clip(16384 // len(firsts), _STARTS, 1024))
    starts = np.vstack(
        [point, scattered(np.abs(point) + (point == 0), read_box(problem, None), count)]
    )
    roots = best_of(np.repeat(starts[:, None], len(firsts), axis=1))
    # What one member found is a good start for others. Pass it on, for as long as that helps.
    for reach in (5, 47, 431, 17, 149, 3, 29, 2):
        old, shifts = roots, (0, 1, -1, reach, -reach)
        roots = best_of(np.stack([np.roll(old, k, axis=0) for k in shifts]))
        if np.allclose(roots, old, atol=0, equal_nan=True):
            break
    return roots[shared]
