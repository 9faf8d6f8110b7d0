"""A system near its equilibria, and the one verdict on their stability.

A mode e^(st) solves the linearised equations where the characteristic matrix

    Δ(s) = diag(symbol(s)) − J − Σ J_k (e^(−sτ_k) − 1) − Σ C_k s^(q_k)

is singular. The memory kernel gives the diagonal, and J is the Jacobian at rest. Each delay τ_k and
each term caputo(x, q_k) adds its part. An equilibrium is stable if no root has Re s ≥ 0. For one
order α and no further part, that is Matignon's test: |arg λ| > απ/2 for each eigenvalue of J.

References:
    Matignon, Computational Engineering in Systems Applications 2 (1996), 963–968.
    Deng, Li and Lü, Nonlinear Dynamics 48 (2007), 409–416.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Complex, Float, Int

from jaxfrac.analysis.equilibria.conservation_laws import Weights, echelon
from jaxfrac.analysis.equilibria.rest_states import padded, rates
from jaxfrac.analysis.equilibria.roots import Equation, Matrices, Points, times
from jaxfrac.analysis.stability import criteria
from jaxfrac.analysis.stability.characteristic import (
    Linearised,
    count_roots,
    linearised,
    multipliers_with_delays,
)
from jaxfrac.analysis.stability.criteria import Spectrum, Values, beyond_circle
from jaxfrac.analysis.stability.regions import MARGIN, Sides
from jaxfrac.ensembles.points import at_points
from jaxfrac.features.hidden_states import derivative_terms, orders_of
from jaxfrac.features.other_kernels import integral_form
from jaxfrac.problem import Problem

# A root at 0 stands for all roots below this share of the slowest other rate.
_BESIDE_A_ZERO = 1e-5


class Growth(NamedTuple):
    """How many modes grow near each equilibrium, and how far the nearest is from the border."""

    modes: Int[np.ndarray, " point"]
    gap: Float[np.ndarray, " point"]

    @property
    def sides(self) -> Sides:
        """The verdict: 1 for unstable, −1 for stable, and 0 for marginal."""
        return np.select([self.modes > 0, self.gap > MARGIN], [1, -1], 0)


class _CaputoSystem(NamedTuple):
    """Linear Caputo equations with delays, whose characteristic roots are those of Δ(s)."""

    linear: Linearised
    order: Points
    totals: Weights
    sizes: Points  # of each unknown's terms


class Linearisation:
    """The equations at the equilibria `y`, with a row for each.

    Attributes:
        spectrum: The eigenvalues of the Jacobian at rest, within the plane of any totals.
    """

    def __init__(self, equation: Equation, y: Points, spectrum: Spectrum | None = None) -> None:
        self.equation, self.y = equation, y
        self.spectrum = criteria.spectrum(equation, y) if spectrum is None else spectrum

    @np.errstate(all="ignore")
    def growth(self, margin: float = MARGIN) -> Growth:
        """Judge them in the system itself. A mode counts from `margin` past the border."""
        equation, y, found = self.equation, self.y, self.spectrum
        degenerate = np.asarray(found.degenerate.any(axis=1))
        plain = np.broadcast_to(equation.plain, len(y))
        excess = found.excess(np.broadcast_to(equation.order[:, 0], len(y)))
        if found.is_map and equation.has_further_terms:
            multipliers = multipliers_with_delays(equation, y)
            excess = beyond_circle(multipliers)
            excess[degenerate[:, None] & (np.abs(multipliers - 1) < 1e-6)] = 0
        modes, gap = (excess > margin).sum(axis=1), np.nan_to_num(np.abs(excess).min(axis=1))
        if not found.is_map and (rows := np.flatnonzero(~plain)).size:
            modes[rows], gap[rows] = self._rows(rows)._by_argument_principle(margin)
        return Growth(modes, np.where(degenerate, 0, gap))

    def under_scheme(self) -> tuple[Sides | None, Values | None]:
        """Return the verdicts under the scheme at dt, and its multipliers, or None if unknown."""
        order = np.broadcast_to(self.equation.order, self.y.shape)
        order = order[:, 0] if self.equation.plain.all() else order
        return criteria.scheme_sides(self.equation, self.y, self.spectrum, order)

    def determinant(self, s: complex) -> Complex[np.ndarray, " point"]:
        """Return det Δ(s) of a flow, times a factor that has no root but at s = 0."""
        (jacobian, slopes, delays, sources), order, *_ = self._as_caputo_system
        lagged = (slopes * np.expm1(-s * delays)[:, None]) @ sources
        return np.linalg.det(np.eye(order.shape[1]) * s ** order[:, None] - jacobian - lagged)

    def instant_sign(self) -> Float[np.ndarray, " point"]:
        """Return the sign of det(I − κJ). Where it turns, a root passes through infinity."""
        if self.equation.problem.formulas.kernel.is_power_law:
            return np.ones(len(self.y))
        return np.linalg.slogdet(self._instant_part(self.equation(self.y)[1])[0])[0]

    def _rows(self, rows: Int[np.ndarray, " row"]) -> "Linearisation":
        return Linearisation(self.equation.rows(rows), self.y[rows], self.spectrum.rows(rows))

    def _by_argument_principle(self, margin: float) -> tuple[np.ndarray, np.ndarray]:
        found, (linear, order, totals, sizes) = self.spectrum, self._as_caputo_system
        others = np.where(found.degenerate | found.totals, np.nan, np.abs(found.eigenvalues))
        slowest = np.nan_to_num(np.fmin.reduce(others, axis=1), nan=1)
        floor = np.where(found.degenerate.any(axis=1), _BESIDE_A_ZERO * slowest, 0)
        return count_roots(linear, order, echelon(totals, sizes, order), floor, margin)

    @functools.cached_property
    def _as_caputo_system(self) -> _CaputoSystem:
        equation, y = self.equation, self.y
        linear, order = linearised(equation, y), np.broadcast_to(equation.order, y.shape)
        system = _CaputoSystem(linear, order, equation.weights(y), times(linear.jacobian, y))
        if not equation.problem.formulas.kernel.is_power_law:
            return self._with_kernel(system)
        return self._with_derivative_terms(system) if derivative_terms(equation.problem) else system

    def _instant_part(self, jacobian: Matrices) -> tuple[Matrices, Points]:
        """Return I − κJ, and the gain that `jacobian` still lacks in each row."""
        instant, gain = at_points(
            _kernel_factors, self.equation.problem, self.equation.knobs, self.y
        )
        return np.eye(self.y.shape[1]) - instant[..., None] * jacobian, gain

    def _with_kernel(self, system: _CaputoSystem) -> _CaputoSystem:
        """z = y − κ f obeys a Caputo equation, whose Jacobian is gain·J (I − κJ)⁻¹."""
        jacobian = system.linear.jacobian
        matrix, gain = self._instant_part(jacobian)
        regular = np.isfinite(np.linalg.slogdet(matrix)[1])[:, None, None]
        inverse = np.linalg.inv(np.where(regular, matrix, np.eye(self.y.shape[1])))
        jacobian = np.where(regular, gain[..., None] * jacobian @ inverse, np.nan)
        linear = system.linear._replace(jacobian=jacobian)
        return system._replace(linear=linear, totals=system.totals / gain[:, None])

    def _with_derivative_terms(self, system: _CaputoSystem) -> _CaputoSystem:
        """w = caputo(x, q) obeys x's equation at the order α − q, so x − w is one more total."""
        equation, (points, count) = self.equation, self.y.shape
        language = equation.problem.model.language
        states = [
            language.places[language.hidden[i].state] for i in derivative_terms(equation.problem)
        ]
        in_terms, order = at_points(_derivative_parts, equation.problem, equation.knobs, self.y)
        held = equation.absent[..., None] | equation.absent[:, None, states]
        rows, more = [*range(count), *states], (0, len(states))
        jacobian = np.dstack([system.linear.jacobian, np.where(held, 0, in_terms)])[:, rows]
        _, slopes, delays, sources = system.linear
        linear = Linearised(jacobian, slopes[:, rows], delays, np.pad(sources, ((0, 0), more)))
        differences = np.hstack([np.eye(count)[states], -np.eye(len(states))])
        totals = np.pad(system.totals, ((0, 0), (0, 0), more))
        totals = np.hstack([np.broadcast_to(differences, (points, *differences.shape)), totals])
        return _CaputoSystem(
            linear, np.hstack([system.order, order]), totals, system.sizes[:, rows]
        )


def _kernel_factors(problem: Problem, y: Array) -> tuple[Array, Array]:
    """Return κ and the gain as factors of `rates`, which hold the relative gains already."""
    instant, gain = integral_form(problem)
    return padded(problem, instant * gain[0] / gain), padded(
        problem, jnp.full_like(gain, gain[0]), 1
    )


def _derivative_parts(problem: Problem, y: Array) -> tuple[Array, Array]:
    """Return the slopes of the rates in each `caputo` term, and the order of its integral."""
    terms = np.array(derivative_terms(problem))
    in_terms = jax.jacfwd(functools.partial(rates, problem, jnp.asarray(problem.t0), y))
    return in_terms(jnp.zeros(len(terms), y.dtype)), orders_of(problem).integral[terms]
