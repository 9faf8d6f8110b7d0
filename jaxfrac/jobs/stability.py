"""The stability of an equilibrium over a sweep."""

from collections.abc import Callable

import numpy as np
import xarray as xr

from jaxfrac._common.limits import check_output
from jaxfrac._common.types import ByMember
from jaxfrac.analysis.equilibria.rest_states import padded
from jaxfrac.analysis.equilibria.roots import Equation
from jaxfrac.analysis.equilibria.search import check_autonomous, distinct_members, nearest_roots
from jaxfrac.analysis.stability import criteria, regions
from jaxfrac.analysis.stability.classification import nearest, read_near
from jaxfrac.analysis.stability.linearisation import Linearisation
from jaxfrac.ensembles import Batch, MemberProgram, Members, Tile, Work
from jaxfrac.ensembles.datasets import by_state, check_names
from jaxfrac.jobs import job
from jaxfrac.problem import Problem
from jaxfrac.problem.feature import altering

_PARTS = ("stable", "marginal", "critical_order", "scheme_stable", "scheme_marginal", "multiplier")


@job("stability", steps=False)
def stability(batch: Batch, *, near: object = None) -> Callable[[], xr.Dataset]:
    """Test each member's equilibrium nearest to `near`, with no time stepping.

    Args:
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
    problem, grid, states = batch.problem, batch.members, batch.problem.model.states
    check_names([*states, *grid.knobs], _PARTS)
    check_output(grid.size * 8 * (len(states) + 4), "Sweep fewer values")
    order = np.stack(np.broadcast_arrays(*grid.by_state(problem, "order")))
    plain = not (altering(problem) or np.ptp(order, axis=0).any())
    parts = _PARTS[: 5 if plain and regions.has_step_limits(problem.scheme) else 3]
    parts = _PARTS if criteria.has_multipliers(problem, order) else parts
    given = read_near(problem, near)

    def run() -> xr.Dataset:
        check_autonomous(problem, grid.knobs)
        point = padded(problem, nearest(problem, None).y) if given is None else given
        chunk = int(np.clip(2**18 // len(states) ** 2, 1, 2**14))
        # Checkpoints from before totals were kept hold other equilibria, under the plain name.
        some = grid.part(np.linspace(0, grid.size - 1, min(grid.size, chunk, 1024)).astype(int))
        name = "stability" + "_in_plane" * bool(Equation.of(problem, some).totals.size)
        program = MemberProgram(_tested, len(parts), (point,))
        work = Work(name, program, _tested, chunk, (program.settings, program.shared, ()))
        y, ok, *found = batch.run(work)
        variables = by_state(problem, (), y)
        if plain and len(parts) == 3 and regions.has_region(problem.scheme):  # not in checkpoints
            sides = _by_region(problem, grid, y.reshape(grid.size, -1), chunk).reshape(grid.shape)
            found += [ok & (sides < 0), ok & (sides == 0)]
        variables |= {name: ((), x) for name, x in zip(_PARTS, found, strict=False)}
        variables["ok"] = ((), ok)
        return batch.dataset({"near": point[: len(states)]}, variables, None)

    return run


def _by_region(problem: Problem, grid: Members, y: ByMember, chunk: int) -> regions.Sides:
    """Return the side of each member's equilibrium under the scheme."""
    sides = []
    for rows in np.split(np.arange(grid.size), range(chunk, grid.size, chunk)):
        equation = Equation.in_the_long_run(problem, grid.part(rows))
        sides.append(Linearisation(equation, y[rows]).under_scheme()[0])
    return np.hstack(sides)  # type: ignore[arg-type]


def _tested(tile: Tile, program: MemberProgram) -> list[ByMember]:
    """Return the equilibria, whether they were found, and the first `count` of `_PARTS`."""
    problem, grid, count, (point,) = tile.problem, tile.members, program.settings, program.shared
    equation = Equation.in_the_long_run(problem, grid)
    distinct, groups = distinct_members(equation)
    roots, groups = nearest_roots(distinct, point), np.broadcast_to(groups, grid.size)
    y, found = roots[groups], criteria.spectrum(distinct, roots).rows(groups)
    linearisation = Linearisation(equation, y, found)
    ok, sides = np.isfinite(y).all(axis=1), linearisation.growth().sides
    critical = np.where(ok & equation.plain, found.critical_order, np.nan)
    parts = [ok & (sides < 0), ok & (sides == 0), critical]
    if count == len(parts):
        return [y, ok, *parts]
    under_scheme, multipliers = linearisation.under_scheme()
    if under_scheme is not None:
        parts += [ok & (under_scheme < 0), ok & (under_scheme == 0)]
    if multipliers is not None:
        parts.append(np.where(ok, np.abs(multipliers).max(axis=1), np.nan))
    return [y, ok, *parts[:count]]
