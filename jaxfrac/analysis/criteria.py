"""When an equilibrium is stable: in the system, and under a scheme. These work on many at once."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfrac.analysis.roots import Equation, one_sided_jacobian
from jaxfrac.batch.points import at_points
from jaxfrac.errors import InputError
from jaxfrac.problem import Problem
from jaxfrac.schemes.base import Past
from jaxfrac.schemes.differences import BinomialScheme

MARGIN = 1e-9  # Closer than this to the border of stability is marginal.


def eigenvalues_of(matrices: np.ndarray) -> np.ndarray:
    """Return sorted eigenvalues, or NaN for a matrix that is not finite."""
    sound = np.isfinite(matrices).all(axis=(-2, -1))
    values = np.linalg.eigvals(np.where(sound[..., None, None], matrices, 0)).astype(complex)
    return np.where(sound[..., None], np.sort(values, axis=-1)[..., ::-1], np.nan)


class Spectrum(NamedTuple):
    """The eigenvalues of f's Jacobian, and which make the equation for the equilibrium singular."""

    eigenvalues: np.ndarray
    degenerate: np.ndarray
    is_map: bool

    def sides(self, order: Any) -> np.ndarray:
        """Return −1 for each stable eigenvalue, 1 for an unstable one, and 0 for a marginal one."""
        if self.is_map:
            excess = np.abs(self.eigenvalues) - 1
        else:  # Matignon's criterion
            excess = np.asarray(order)[..., None] * np.pi / 2 - np.abs(np.angle(self.eigenvalues))
        return np.where(self.degenerate, 0, side(excess))

    @property
    def critical_order(self) -> np.ndarray:
        """The order below which no eigenvalue is unstable: 0 for a positive one, and at most 2."""
        angles = np.where(self.degenerate, np.pi, np.abs(np.angle(self.eigenvalues)))
        return angles.min(axis=-1) * (np.nan if self.is_map else 2 / np.pi)


def side(excess: np.ndarray) -> np.ndarray:
    """Return −1 on the stable side of a border, 1 on the other, and 0 on it."""
    return (excess > MARGIN).astype(int) - (excess < -MARGIN)


def spectrum(equation: Equation, y: np.ndarray) -> Spectrum:
    """Linearise at the equilibria `y`."""
    values = eigenvalues_of(equation(y)[1])
    # A double root is known to half its digits, so "zero" is what a small shift of y would undo.
    shift = (1e-7 * y + 1e-13 * equation.scale) * np.linspace(1, 2, y.shape[1])
    shifted = np.abs(eigenvalues_of(equation(y + shift)[1])).min(axis=-1, keepdims=True)
    size = np.abs(values)
    noise = np.fmax(
        np.abs(shifted - size.min(-1, keepdims=True)), 1e-14 * size.max(-1, keepdims=True)
    )
    is_map = equation.problem.scheme.iterates
    return Spectrum(values + is_map, size <= noise, is_map)


def common_order(orders: Any, what: str) -> Any:
    """Return the order that all states share. `orders` has the state as its first axis."""
    if not all(np.all(order == orders[0]) for order in orders):
        raise InputError(
            f"{what} needs one order for all states, but the orders are unequal. "
            "Set one order, or use jf.lyapunov, which takes an order per state."
        )
    return orders[0]


def has_multipliers(problem: Problem, order: Any) -> bool:
    """Say whether a step depends on the state before it alone."""
    classical = isinstance(problem.scheme, BinomialScheme) and bool(np.all(order == 1))
    return not problem.scheme.memory or classical


def _step_jacobian(problem: Problem, y: Array) -> Array:
    stepper = problem.scheme.build(problem._system(1))
    past = Past(y, (jnp.zeros_like(y),) * len(stepper.convolutions))
    return one_sided_jacobian(lambda y: stepper.advance(stepper.start(y), jnp.int32(1), past).y, y)


def multipliers_at(problem: Problem, knobs: Mapping[str, np.ndarray], y: np.ndarray) -> np.ndarray:
    """Return the eigenvalues of the Jacobian of one step."""
    return eigenvalues_of(at_points(_step_jacobian, problem, knobs, y))


def grunwald_letnikov_limits(eigenvalues: np.ndarray, order: Any) -> np.ndarray:
    """Return for each eigenvalue λ the step size up to which the scheme damps it, or 0.

    h^α λ must lie inside the curve z (1 − 1/z)^α, |z| = 1, whose polar form this is.
    """
    order, angle = np.asarray(order)[..., None], np.abs(np.angle(eigenvalues))
    radius = 2 * np.cos((np.pi - angle) / (2 - order))
    with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
        return np.where(
            angle > order * np.pi / 2 + MARGIN, radius / np.abs(eigenvalues) ** (1 / order), 0
        )


def scheme_sides(equation: Equation, y: np.ndarray, found: Spectrum, order: Any) -> tuple[Any, Any]:
    """Return each equilibrium's side under the scheme and its multipliers, or None if unknown."""
    problem = equation.problem
    if has_multipliers(problem, order):
        multipliers = multipliers_at(problem, equation.knobs, y)
        sides = side(np.abs(multipliers).max(axis=-1) - 1)
        return np.where(found.degenerate.any(axis=-1), np.maximum(sides, 0), sides), multipliers
    if problem.scheme.name == "grunwald_letnikov":
        dt = np.asarray(equation.knobs.get("dt", problem.dt))[..., None]
        sides = side(1 - grunwald_letnikov_limits(found.eigenvalues, order) / dt)
        return np.where(found.degenerate, 0, sides).max(axis=-1), None
    return None, None


def jury(multipliers: np.ndarray) -> np.ndarray:
    """Return Jury's conditions for one equilibrium, which is stable if all are positive.

    For P(z) = zⁿ + a_1 zⁿ⁻¹ + ... + a_n they are P(1), (−1)ⁿ P(−1), 1 − |a_n|, and one for each
    further row of Jury's table. For n = 3 that is 1 − a_3² − |a_2 − a_1 a_3|.
    """
    row = np.poly(multipliers).real
    conditions = [row.sum(), (-1) ** len(multipliers) * np.polyval(row, -1), 1 - abs(row[-1])]
    while len(row) > 3:
        row = (row[0] * row - row[-1] * row[::-1])[:-1]
        conditions.append(abs(row[0]) - abs(row[-1]))
        row = row / (np.abs(row).max() or 1)
    return np.array(conditions)
