"""When an equilibrium is stable: in the system, and under a scheme. These work on many at once."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Complex, Float, Int

from jaxfrac._common.errors import InputError
from jaxfrac.analysis.equilibria.conservation_laws import echelon
from jaxfrac.analysis.equilibria.roots import Equation, Flags, Matrices, Points, one_sided_jacobian
from jaxfrac.analysis.stability import regions
from jaxfrac.analysis.stability.regions import MARGIN, Sides, side
from jaxfrac.ensembles.points import at_points
from jaxfrac.problem import Knob, Problem, system_of
from jaxfrac.problem.feature import altering
from jaxfrac.schemes.base import Past

Values = Complex[np.ndarray, "*point state"]
Order = float | Float[np.ndarray, "*point"]


def eigenvalues_of(matrices: Matrices, totals: Bool[np.ndarray, "point state"]) -> Values:
    """Return sorted eigenvalues, or NaN. The least, one for each total, come last and as 0."""
    sound = np.isfinite(matrices).all(axis=(-2, -1))
    values = np.linalg.eigvals(np.where(sound[..., None, None], matrices, 0)).astype(complex)
    values = np.take_along_axis(values, np.argsort(-np.abs(values)), -1)
    values = np.sort(np.where(totals, -np.inf, values))[..., ::-1]
    return np.where(sound[..., None], np.where(totals, 0, values), np.nan)


class Spectrum(NamedTuple):
    """The eigenvalues of f's Jacobian, and which make the equation for the equilibrium singular.

    `totals` marks those that belong to conserved totals. They lead out of the plane, so they count
    as stable.
    """

    eigenvalues: Values
    degenerate: Bool[np.ndarray, "point state"]
    is_map: bool
    totals: Bool[np.ndarray, "point state"]

    def rows(self, i: Int[np.ndarray, " row"]) -> "Spectrum":
        return Spectrum(self.eigenvalues[i], self.degenerate[i], self.is_map, self.totals[i])

    def sides(self, order: Order) -> Sides:
        """Return −1 for each stable eigenvalue, 1 for an unstable one, and 0 for a marginal one."""
        return side(self.excess(order))

    def excess(self, order: Order) -> Float[np.ndarray, "point state"]:
        """Return how far each eigenvalue is beyond the border, which for a flow is Matignon's."""
        excess = np.asarray(order)[..., None] * np.pi / 2 - np.abs(np.angle(self.eigenvalues))
        excess = beyond_circle(self.eigenvalues) if self.is_map else excess
        return np.where(self.degenerate, 0, np.where(self.totals, -np.pi, excess))

    @property
    def critical_order(self) -> Float[np.ndarray, " point"]:
        """The order below which no eigenvalue is unstable: 0 for a positive one, and at most 2."""
        angles = np.where(self.degenerate | self.totals, np.pi, np.abs(np.angle(self.eigenvalues)))
        return angles.min(axis=-1) * (np.nan if self.is_map else 2 / np.pi)


def beyond_circle(multipliers: Values) -> Float[np.ndarray, "..."]:
    """A slow rate puts a multiplier close to 1, so the margin narrows there, down to rounding."""
    return (np.abs(multipliers) - 1) / (np.abs(multipliers - 1) + 1e-14 / MARGIN)


def _totals(equation: Equation, y: Points) -> Bool[np.ndarray, "point state"]:
    count = equation.weights(y).any(axis=2).sum(axis=1, keepdims=True)
    return np.arange(y.shape[1])[::-1] < count


@np.errstate(all="ignore")
def spectrum(equation: Equation, y: Points) -> Spectrum:
    """Linearise at the equilibria `y`, within the plane of the totals."""
    totals, states, jacobian = _totals(equation, y), y.shape[1], equation(y)[1]
    weights, own = echelon(equation.weights(y), np.abs(jacobian * y[:, None]).sum(axis=2))
    plane = np.eye(states) - own.swapaxes(1, 2) @ weights  # A state of each total follows the rest.
    values = eigenvalues_of(jacobian @ plane, totals)
    # A double root is known to half its digits, and the Jacobian up to rounding. So "zero" is what
    # a small change of both would undo.
    beside = equation(y * (1 + 1e-7 * np.linspace(1, 2, states)))[1]
    beside = beside @ plane * np.random.default_rng(0).normal(1, 1e-14, (states, states))
    size, shifted = np.abs(values), np.abs(eigenvalues_of(beside, totals))
    least = [np.where(totals, np.inf, x).min(axis=1, keepdims=True) for x in (size, shifted)]
    rounding = np.where(totals[:, -1:], 1e-14, 2e-16)  # The plane adds some of its own.
    noise = np.fmax(np.abs(least[0] - least[1]), rounding * size.max(axis=1, keepdims=True))
    frozen = totals[:, :1]  # If nothing moves at all, nothing attracts.
    is_map = equation.problem.scheme.iterates
    return Spectrum(values + is_map, (size <= noise) & ~totals | frozen, is_map, totals)


def common_order(orders: Sequence[np.ndarray], what: str) -> np.ndarray:
    """Return the order that all states share. `orders` has the state as its first axis."""
    if not all(np.all(order == orders[0]) for order in orders):
        raise InputError(
            f"{what} needs one order for all states, but the orders are unequal. "
            "Set one order, or use jf.lyapunov, which takes an order per state."
        )
    return orders[0]


def has_multipliers(problem: Problem, order: Order) -> bool:
    """Say whether a step depends on the state before it alone."""
    if altering(problem):
        return False
    return not problem.scheme.memory or (problem.scheme.forgets and bool(np.all(order == 1)))


def _step_jacobian(problem: Problem, y: Array) -> Array:
    stepper = problem.scheme.build(system_of(problem, 1))
    past = Past(y, (jnp.zeros_like(y),) * len(stepper.convolutions))
    return one_sided_jacobian(lambda y: stepper.advance(stepper.start(y), jnp.int32(1), past).y, y)


@np.errstate(all="ignore")
def multipliers_at(equation: Equation, y: Points) -> tuple[Values, Flags]:
    """Return the eigenvalues of one step, with 0 for each total, and whether it keeps the totals.

    A total gives any scheme a multiplier of 1, along the equilibria of the neighbouring planes.
    """
    (step,) = at_points(_step_jacobian, equation.problem, equation.knobs, y)
    change, weights, totals = step - np.eye(y.shape[1]), equation.weights(y), _totals(equation, y)
    rounding = np.abs(weights) @ (1e-7 * np.abs(change) + 10 * np.spacing(np.abs(step)))
    kept = (np.abs(weights @ change) <= rounding).all(axis=(1, 2))
    return np.where(totals, 0, 1 + eigenvalues_of(change, totals)), kept


def scheme_sides(
    equation: Equation, y: Points, found: Spectrum, order: Order
) -> tuple[Sides | None, Values | None]:
    """Return each equilibrium's side under the scheme and its multipliers, or None if unknown."""
    problem = equation.problem
    if has_multipliers(problem, order):
        multipliers, kept = multipliers_at(equation, y)
        sides = side(beyond_circle(multipliers)).max(axis=-1)
        neutral = found.degenerate.any(axis=-1) | ~kept
        return np.where(neutral, np.maximum(sides, 0), sides), multipliers
    if not (regions.has_region(problem.scheme) and equation.plain.all()):
        return None, None
    dt, order = (
        np.asarray(x)[..., None] for x in (equation.knobs.get(Knob("dt"), problem.dt), order)
    )
    sides = regions.sides(problem.scheme, dt**order * found.eigenvalues, order)
    return np.where(found.degenerate, 0, np.where(found.totals, -1, sides)).max(axis=-1), None


def jury(multipliers: Values) -> Float[np.ndarray, " condition"]:
    """Return Jury's conditions for one equilibrium, which is stable if all are positive.

    For P(z) = zⁿ + a_1 zⁿ⁻¹ + ... + a_n they are P(1), (−1)ⁿ P(−1), 1 − |a_n|, and one for each
    further row of Jury's table. For n = 3 that is 1 − a_3² − |a_2 − a_1 a_3|.
    """
    row = np.poly(multipliers).real
    conditions = [np.prod(1 - multipliers).real, np.prod(1 + multipliers).real, 1 - abs(row[-1])]
    while len(row) > 3:
        row = (row[0] * row - row[-1] * row[::-1])[:-1]
        conditions.append(abs(row[0]) - abs(row[-1]))
        row = row / (np.abs(row).max() or 1)
    return np.array(conditions)
