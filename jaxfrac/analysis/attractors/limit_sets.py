"""What the model says of where an orbit goes: to an equilibrium, or round and round a phase."""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxfrac._common.errors import InputError
from jaxfrac._common.types import ByMember, States, Truth
from jaxfrac.analysis.attractors.exponents import PARTS, Marks
from jaxfrac.analysis.equilibria.rest_states import rates
from jaxfrac.analysis.equilibria.roots import Equation, Flags, Points, rate, times
from jaxfrac.analysis.stability.criteria import Sides
from jaxfrac.analysis.stability.linearisation import Linearisation
from jaxfrac.ensembles import Members
from jaxfrac.ensembles.points import at_points
from jaxfrac.problem import Knob, Problem, altered, system_of
from jaxfrac.problem.feature import Feature, altering, buffer_size
from jaxfrac.problem.systems import periods_of
from jaxfrac.problem.views import bare, is_autonomous

_WIDEST_SWING = 4  # in e-folds. A tangent that ends longer than this is taken to grow.
_AT_REST = 1e-6  # A point is as good as a root if f is below this share of its terms.


def _only_records(feature: Feature, problem: Problem) -> bool:
    """Say whether a feature has events that set nothing, and so leave the run alone."""
    return bool(feature.jump_sources(problem)) and not feature.obstacle_at_rest(problem)


def _is_altered(problem: Problem) -> bool:
    return not all(_only_records(feature, problem) for feature in altering(problem))


def has_jumps(problem: Problem) -> bool:
    """Say whether some event sets a state."""
    return any(x.jump_sources(problem) and not _only_records(x, problem) for x in problem.features)


def _rests_where_f_vanishes(problem: Problem) -> bool:
    return all(x.keeps_equilibria or _only_records(x, problem) for x in problem.features)


def _has_characteristic_matrix(problem: Problem) -> bool:
    return not any(feature.obstacle_at_rest(problem) for feature in problem.features)


@np.errstate(all="ignore")
def limit_sets(problem: Problem, part: Members, y: Points, step: int) -> tuple[Points, Sides]:
    """Return the root ahead of each member that is at `y` by `step`, or NaN, and its side.

    That is 1 if it repels, −1 if it attracts all that is near it, and else 0.
    """
    if not _rests_where_f_vanishes(problem):
        return y * np.nan, np.zeros(len(y), int)
    time = step * part.spread("dt", problem.dt).reshape(-1, 1)
    problem = altered(problem, t0=problem.t0 + time.max(initial=0))  # f may have switched.
    settled = np.ones(len(y), bool)
    if len(y) and not is_autonomous(problem, part.knobs):
        (settled,) = at_points(_settled, problem, part.knobs, y)
    if not settled.any():
        return y * np.nan, np.zeros(len(y), int)
    y = np.where(settled[:, None], y, np.nan)
    order = np.ones(y.shape) * (part.table(problem, "order") if problem.scheme.memory else 1)
    order = problem.formulas.kernel.order_of_integral(order)
    # On a tail, f(y) ≈ (1 − order)·t^−order·(y − y0). Follow that as t grows, since Newton's
    # method alone may jump to the wrong one of two close roots.
    equation, fading = Equation.of(problem, part), (1.01 - order) * time**-order
    if buffer_size(problem) and equation.totals.size:  # Their past counts in them.
        return y * np.nan, _repelling_in_place(equation._replace(order=order), y)
    unequal = np.ptp(order, axis=1).any()
    if equation.totals.size and unequal and not _has_characteristic_matrix(problem):
        return y * np.nan, np.zeros(len(y), int)  # It is not known what is left of the totals.
    equation = equation.at_orders(order)
    start, first = y, equation(y)[0]
    for share in 0.5 ** np.arange(1, 17):
        f, jacobian = equation(y)
        matrix = share * fading[..., None] * np.eye(y.shape[1]) - jacobian
        matrix[~(np.linalg.slogdet(matrix)[0] > 0)] = np.diag(np.full(y.shape[1], np.inf))  # Wait.
        pull = f - share * (first + fading * (y - start))
        y = y + np.nan_to_num(np.linalg.solve(matrix, pull[..., None])[..., 0])
    roots = equation.solve(y)
    found = np.flatnonzero(np.isfinite(roots).all(axis=1))
    sides = np.zeros(len(y), int)
    if found.size:
        sides[found] = _verdicts(equation.rows(found), roots[found])
    return roots, sides


def _repelling_in_place(equation: Equation, y: Points) -> Sides:
    """Return 1 for each point that is an unstable root already, and else 0."""
    f, jacobian = equation(y)
    rows = np.flatnonzero((np.abs(f) <= _AT_REST * times(jacobian, y)).all(axis=1))
    sides = np.zeros(len(y), int)
    if rows.size:
        sides[rows] = _sides(equation.rows(rows), y[rows]) > 0
    return sides


def _verdicts(equation: Equation, roots: Points) -> Sides:
    """Return 1 for each root that repels, −1 for one that attracts all near it, and else 0."""
    at = _sides(equation, roots)
    repels, marginal = at > 0, np.flatnonzero(at == 0)
    if marginal.size:  # A marginal root may repel all the same, as that of x³ does.
        some, points = equation.rows(marginal), roots[marginal]
        beside = 1e-3 * (np.abs(points) + equation.scale)
        repels[marginal] = (_sides(some, points - beside) > 0) & (_sides(some, points + beside) > 0)
    isolated = (at < 0) & ~equation.weights(roots).any(axis=(1, 2))
    return np.select([repels, isolated], [1, -1], 0)


def _sides(equation: Equation, y: Points) -> Sides:
    """Return the side of the border of stability on which each point lies, or 0 if unknown."""
    problem = equation.problem
    if not _has_characteristic_matrix(problem):
        if (
            not problem.formulas.kernel.is_power_law
        ):  # It can make even a positive eigenvalue stable.
            return np.zeros(len(y), int)
        return _saddles(equation, y)
    sides, plain = np.zeros(len(y), int), np.broadcast_to(equation.plain, len(y))
    for rows, judge in ((plain, _sides_by_eigenvalues), (~plain, _sides_by_characteristic_roots)):
        if rows.any():
            sides[rows] = judge(equation.rows(np.flatnonzero(rows)), y[rows])
    return sides


def _saddles(equation: Equation, y: Points) -> Sides:
    """Return 1 where det(−J) < 0, which gives a real mode that grows at any orders and delays."""
    signs = np.linalg.slogdet(-np.nan_to_num(equation(y)[1]))[0]
    return np.where((signs < 0) & (not equation.totals.size), 1, 0)


def _sides_by_eigenvalues(equation: Equation, y: Points) -> Sides:
    """Judge points of one order and no delay: under the scheme, if it has a test."""
    linearisation = Linearisation(equation, y)
    under_scheme = linearisation.under_scheme()[0]
    return linearisation.growth().sides if under_scheme is None else under_scheme


def _sides_by_characteristic_roots(equation: Equation, y: Points) -> Sides:
    """Judge points with delays or unequal orders, as `equilibria` does."""
    problem, scheme = equation.problem, equation.problem.scheme
    dt = equation.knobs.get(Knob("dt"), problem.dt)
    follows_system = scheme.iterates | (scheme.flow & np.not_equal(dt, scheme.map_step))
    try:
        with warnings.catch_warnings(action="ignore"):  # Where this cannot tell, tangents do.
            sides = Linearisation(equation, y).growth().sides
    except InputError:  # The delays of a map are too long for its multipliers.
        return _saddles(equation, y)
    return np.where(follows_system, sides, _saddles(equation, y))


def needs_tangents(problem: Problem, grid: Members) -> bool:
    """Say whether a point may repel in the run although `limit_sets` does not find it so."""
    unequal = problem.scheme.memory and np.ptp(grid.table(problem, "order"), axis=1).any()
    return bool(_is_altered(problem) or unequal or not is_autonomous(problem, grid.knobs))


def tangent_escapes(growth: ByMember, error: ByMember) -> Flags:
    """Say which resting members are at an unstable point, by their tangent's growth in e-folds.

    Beside a continuum of equilibria, a tangent creeps up to its limit by less than one e-fold.
    The swings of a forced or spiralling tangent inflate the error, so that counts only up to a cap.
    """
    return growth > np.clip(3 * error, 1, _WIDEST_SWING)


@np.errstate(all="ignore")
def grows_steadily(
    running: Float[np.ndarray, "member mark"], marks: Marks, transient: int
) -> Flags:
    """Say whose tangent keeps growing with no limit in sight, however slowly.

    `running` is the estimate of the exponent over the first `marks` steps after the `transient`.
    A tangent that only creeps up to a limit has a rate that falls faster than 1/t.
    """
    ends = np.arange(1, PARTS + 1) * len(marks) // PARTS - 1
    logs = np.diff(running[:, ends] * marks[ends], prepend=0)
    # Fit a line to t times the rate, and see whether it falls by more than two standard errors.
    scaled = logs / np.diff(np.log1p(transient + np.append(0, marks[ends])))
    place = np.arange(PARTS) - (PARTS - 1) / 2
    slope = scaled @ place / (place @ place)
    scatter = (scaled - slope[:, None] * place).std(axis=1, ddof=2)
    return slope > -2 * scatter / np.sqrt(place @ place)


def is_positive(growth: ByMember, error: ByMember, steps: int, dtype: np.dtype) -> Flags:
    """Say whose tangent grows by more than three standard errors, and by more than rounding."""
    return growth > 3 * error + 10 * steps * np.finfo(dtype).eps


def _settled(problem: Problem, y: States) -> Truth:
    """Say whether f has stopped changing with t, as after a switch. It is tried at many times."""
    system, shares = system_of(problem, 1), np.append(0, np.geomspace(1e-4, 1e4, 255))
    times = system.time(0) + jnp.abs(system.time(0)) * shares
    near = jnp.stack([y, 1.01 * y + 1e-3 * (y == 0)])
    f = jax.vmap(lambda t: jax.vmap(functools.partial(rates, problem), (None, 0))(t, near))(times)
    return (f == f[0]).all()


def _turns_back(problem: Problem, y: States) -> Truth:
    ray = y * np.geomspace(1, 1e15, 61, dtype=y.dtype)[:, None]
    growth = jax.vmap(lambda y: (rate(problem, y) * y).sum() / (y**2).sum())(ray)
    return (growth < jnp.minimum(0, growth[0] - jnp.abs(growth[0]) / 2)).any()


def may_level_off(problem: Problem, part: Members, y: Points) -> Flags:
    """Say which growing members meet a brake farther out, as logistic growth does."""
    if not _rests_where_f_vanishes(problem):
        return np.ones(len(y), bool)
    return at_points(_turns_back, problem, part.knobs, y)[0] if len(y) else np.zeros(0, bool)


def _probed(problem: Problem, probe: Float[Array, "3"]) -> Float[Array, " state"]:
    (state, base, shift), states = probe, np.arange(len(problem.y0))
    y = (problem.y0 + (problem.y0 == 0)) * (0.5 + 0.618 * (base + 1) * (states + 1) % 1)
    y += (states == state) * (7.3**base + shift)
    return rate(problem, y, 0.618)


def period_of(problem: Problem, grid: Members, state: int) -> float:
    """Return an angle's period in the problem itself, or else that of f in this state, or inf.

    A clock that is no angle, and whose rate is constant, gets 0.
    """
    if problem.model.states[state] in dict(problem.model.language.angles):
        return float(periods_of(problem)[state])
    return np.inf if not _rests_where_f_vanishes(problem) else _period_of_f(problem, grid, state)


def is_clock(problem: Problem, grid: Members, state: str) -> bool:
    return not _is_altered(problem) and not _period_of_f(
        problem, grid, problem.model.states.index(state)
    )


@np.errstate(all="ignore")
def _period_of_f(problem: Problem, grid: Members, state: int) -> float:
    problem = bare(problem)

    def probed(shifts: np.ndarray, members: np.ndarray) -> Float[np.ndarray, "shift base state"]:
        probes = np.stack(np.broadcast_arrays(state, np.arange(5), shifts[:, None]), axis=-1)
        knobs = grid.at(np.resize(members, probes[..., 0].size))
        (f,) = at_points(_probed, problem, knobs, probes.reshape(-1, 3))
        return f.reshape(len(shifts), 5, -1)

    some = np.arange(5) * (grid.size - 1) // 4
    far = probed(np.append(0, np.geomspace(1e3, 1e12, 199)), some)
    early, swing = np.ptp(far.reshape(2, 100, 5, -1), axis=1).max(axis=1)
    swing[swing <= 1e-3 * problem.scheme.iterates] = np.nan  # For a map, F(y) − y is rounded.
    if (swing > 3 * early).any() or not (swing > early / 3).any():  # f grows, or levels off.
        return np.inf
    own = probed(np.arange(9.0), some[-1:])[..., state]
    if len(swing) > 1 and np.ptp(own) < 1e-9 * abs(own[0, 0]):
        return 0
    shifts = np.geomspace(1e-4, 1e8, 8000)
    for reach in 0.02 ** np.arange(1, 9):  # Take the first return, then zoom in on it.
        miss = np.nanmax(np.abs(probed(shifts, some) - far[0]) / swing, axis=(1, 2))
        back = (miss < 0.02) & (np.maximum.accumulate(miss) > 0.3)
        period = shifts[back.argmax() if reach == 0.02 else miss.argmin()]
        shifts = period * (1 + reach * np.linspace(-1, 1, 200))
    return float(f"{period:.13g}") if period > 1e-3 and miss.min() < 1e-6 else np.inf
