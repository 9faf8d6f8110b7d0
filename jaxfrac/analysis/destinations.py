"""What the model says of where an orbit goes: to an equilibrium, or round and round a phase."""

import numpy as np
from jax import Array
from jaxtyping import Float

from jaxfrac.analysis import criteria
from jaxfrac.analysis.roots import Equation, Flags, Points
from jaxfrac.batch import Members
from jaxfrac.batch.points import at_points
from jaxfrac.problem import Problem, altered, system_of
from jaxfrac.problem.views import CLOCK, bare, is_autonomous


@np.errstate(all="ignore")
def destinations(problem: Problem, part: Members, y: Points, step: int) -> tuple[Points, Flags]:
    """Return the root ahead of each member that is at `y` by `step`, or NaN, and if it repels."""
    time = step * part.spread(problem, "dt").reshape(-1, 1)
    problem = altered(problem, t0=problem.t0 + time.max(initial=0))  # f may have switched.
    if not (len(y) and _settled(problem, part, y)):
        return y * np.nan, np.zeros(len(y), bool)
    orders = [np.resize(x, len(y)) for x in part.by_state(problem, "order")]
    order = np.column_stack(orders) if problem.scheme.memory else np.ones(y.shape)
    # On a tail, f(y) ≈ (1 − order)·t^−order·(y − y0). Follow that as t grows, since Newton's
    # method alone may jump to the wrong one of two close roots.
    equation, fading = Equation(problem, part.knobs), (1.01 - order) * time**-order
    start, first = y, equation(y)[0]
    for share in 0.5 ** np.arange(1, 17):
        f, jacobian = equation(y)
        matrix = share * fading[..., None] * np.eye(y.shape[1]) - jacobian
        matrix[~(np.linalg.slogdet(matrix)[0] > 0)] = np.diag(np.full(y.shape[1], np.inf))  # Wait.
        pull = f - share * (first + fading * (y - start))
        y = y + np.nan_to_num(np.linalg.solve(matrix, pull[..., None])[..., 0])
    roots, least = equation.solve(y), order.min(axis=1)  # The least order is the most stable.

    def side(y: Points) -> criteria.Sides:
        found = criteria.spectrum(equation, y)
        own = None if np.diff(order).any() else criteria.scheme_sides(equation, y, found, least)[0]
        return found.sides(least).max(axis=1) if own is None else own

    at, *beside = (side(roots + x * (np.abs(roots) + equation.scale)) for x in (0, -1e-3, 1e-3))
    return roots, np.where(at == 0, np.minimum(*beside), at) > 0  # as x³ does at 0


def _settled(problem: Problem, part: Members, y: Points) -> bool:
    """Say whether f has stopped changing with t, as after a switch. It is tried at many times."""
    if is_autonomous(problem, part.knobs):
        return True
    later = np.append(0, np.abs(problem.t0) * np.geomspace(1e-4, 1e4, 255))
    rows = np.repeat(np.linspace(0, len(y) - 1, 8).astype(int), len(later))
    knobs = part.at(rows) | {CLOCK: problem.t0 + np.tile(later, 8)}
    f = Equation(problem, knobs)(y[rows])[0].reshape(8, len(later), -1)
    return bool((f == f[:, :1]).all())


def _rate(problem: Problem, probe: Float[Array, "3"]) -> Float[Array, " state"]:
    (state, base, shift), system, states = probe, system_of(problem, 1), np.arange(len(problem.y0))
    y = (problem.y0 + (problem.y0 == 0)) * (0.5 + 0.618 * (base + 1) * (states + 1) % 1)
    y += (states == state) * (7.3**base + shift)
    return system.f(system.time(0.618), y) - problem.scheme.iterates * y


@np.errstate(all="ignore")
def period_of(problem: Problem, grid: Members, state: int) -> float:
    """Return the period of f in this state, or inf. A clock, whose rate is constant, gets 0."""

    problem = bare(problem)

    def rates(shifts: np.ndarray, members: np.ndarray) -> Float[np.ndarray, "shift base state"]:
        probes = np.stack(np.broadcast_arrays(state, np.arange(5), shifts[:, None]), axis=-1)
        knobs = grid.at(np.resize(members, probes[..., 0].size))
        (f,) = at_points(_rate, problem, knobs, probes.reshape(-1, 3))
        return f.reshape(len(shifts), 5, -1)

    some = np.arange(5) * (grid.size - 1) // 4
    far = rates(np.append(0, np.geomspace(1e3, 1e12, 199)), some)
    early, swing = np.ptp(far.reshape(2, 100, 5, -1), axis=1).max(axis=1)
    swing[swing <= 1e-3 * problem.scheme.iterates] = np.nan  # For a map, F(y) − y is rounded.
    if (swing > 3 * early).any() or not (swing > early / 3).any():  # f grows, or levels off.
        return np.inf
    own = rates(np.arange(9.0), some[-1:])[..., state]
    if len(swing) > 1 and np.ptp(own) < 1e-9 * abs(own[0, 0]):
        return 0
    shifts = np.geomspace(1e-4, 1e8, 8000)
    for reach in 0.02 ** np.arange(1, 9):  # Take the first return, then zoom in on it.
        miss = np.nanmax(np.abs(rates(shifts, some) - far[0]) / swing, axis=(1, 2))
        back = (miss < 0.02) & (np.maximum.accumulate(miss) > 0.3)
        period = shifts[back.argmax() if reach == 0.02 else miss.argmin()]
        shifts = period * (1 + reach * np.linspace(-1, 1, 200))
    return float(f"{period:.13g}") if period > 1e-3 and miss.min() < 1e-6 else np.inf
