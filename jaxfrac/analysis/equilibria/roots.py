"""The equation for where a system rests, and Newton's method for it."""

import functools
from collections.abc import Callable, Collection
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxfrac._common.errors import InputError
from jaxfrac.analysis.equilibria.conservation_laws import (
    Weights,
    conserved,
    echelon,
    largest,
    may_conserve,
)
from jaxfrac.analysis.equilibria.conservation_with_memory import in_the_past, least_orders, stored
from jaxfrac.analysis.equilibria.corrections import newton_correction
from jaxfrac.analysis.equilibria.rest_states import (
    names_at_rest,
    order_table,
    rates,
    start_of,
    start_table,
)
from jaxfrac.ensembles import Members
from jaxfrac.ensembles.points import Knobs, at_points
from jaxfrac.features.hidden_states import derivative_terms
from jaxfrac.problem import Knob, Problem, system_of
from jaxfrac.problem.views import bare, knobs_of_f
from jaxfrac.tracing.rounding_error import rounded

_ITERATIONS = 120
_POLISHING_STEPS = 4  # These are taken though the residual is down to rounding. Two mostly do.
_CONVERGED = 1e-9  # A correction below this share of each state leaves no doubt of the root.
_MOST_UNCERTAIN = 1e-2  # Rounding may leave the place of a simple root open by this share at most.
_SLOPES_VANISH = 10  # Slopes that grow by this factor within 1% of a root show that it is multiple.
_DIP = 1e-6  # f at a root over f 1% away. Rounding leaves 1e-14 of a simple root, 1e-8 of a fourth.
# Terms that change more than so, when the states change fourfold, grow faster than a ninth power.
_EXPONENTIAL = 1e6

Point = Float[np.ndarray, " state"]
Points = Float[np.ndarray, "point state"]
Matrices = Float[np.ndarray, "point row state"]
Flags = Bool[np.ndarray, " point"]
Box = Float[np.ndarray, "state 2"]
Marks = Bool[np.ndarray, "point state"]


def one_sided_jacobian(function: Callable[[Array], Array], y: Array) -> Array:
    """Return the Jacobian, or its limit from above where a state is 0, as for √v or max(v, 0)."""
    jacobian, tiny = jax.jacfwd(function)(y), jnp.finfo(y.dtype).tiny
    inside = jax.jacfwd(function)(jnp.where(y == 0, tiny**0.4, y))
    kinked = jnp.abs(inside - jacobian) > tiny**0.2 + 1e-6 * jnp.abs(jacobian)
    return jnp.where(jnp.isfinite(jacobian) & ~kinked, jacobian, inside)


def rate(problem: Problem, y: Array, step: float = 0) -> Array:
    """Return what is 0 where the system rests: f, or f − y for a map."""
    f = rates(problem, system_of(problem, 1).time(step), y)
    return f - y if problem.scheme.iterates else f


def residual(problem: Problem, y: Array) -> tuple[Array, Array]:
    return rate(problem, y), one_sided_jacobian(lambda y: rate(problem, y), y)


def _sample(problem: Problem, y: Array) -> tuple[Array, Array]:
    """Return the residual, and the size of the terms that it is made of."""
    f, jacobian = residual(problem, y)
    system, eps = system_of(problem, 1), _rounding()
    cancelled = (
        rounded(functools.partial(rates, problem), eps, system.time(0), y, y)[1] / eps
    )  # as in μ(S + I) − μS
    terms = jnp.maximum(jnp.nan_to_num(jnp.abs(jacobian * y)).sum(axis=1), cancelled)
    return f, jnp.abs(f) + terms + problem.scheme.iterates * jnp.abs(y)


def totals_of(problem: Problem, knobs: Knobs, absent: Marks) -> Weights:
    """Return the weights of the conserved totals for each value of the knobs, or once for all."""
    start = start_of(problem)
    scale, states = scale_of(start), len(start)
    firsts, shared = alike([*knobs.values()])

    def samples(y: Points) -> list[np.ndarray]:
        own = {name: np.repeat(values[firsts], len(y)) for name, values in knobs.items()}
        found = at_points(_sample, problem, own, np.tile(y * ~absent, (len(firsts), 1)))
        return [np.where(absent, y.astype(x.dtype), x.reshape(-1, *y.shape)) for x in found]

    close = scale * np.random.default_rng(0).uniform(0, 1, (states + 8, states))
    if not may_conserve(*samples(close[:states])):
        return np.zeros((1, 0, states))
    y = np.vstack([start, 0 * start, close, scattered(scale, states + 64)])
    return echelon(conserved(*samples(y)), np.abs(start))[0][shared]


def knobs_of_rates(problem: Problem, knobs: Collection[Knob]) -> list[Knob]:
    """Return those of the knobs on which an equilibrium or a conservation law may depend."""
    found = knobs_of_f(problem, knobs)
    unequal = np.ptp(problem.order) > 0 or any(x.is_order and x.state for x in knobs)
    if unequal and not problem.formulas.kernel.is_power_law:  # The gains follow the orders.
        found += [knob for knob in knobs if knob.is_order and knob not in found]
    return found


def _in_derivative_terms(problem: Problem, y: Array) -> tuple[Array, Array]:
    """Return by how much the rates change if the `caputo` terms are not 0, and their sizes."""
    values = jnp.abs(y).max() * jnp.linspace(0.3, 0.7, len(derivative_terms(problem)))
    at_rest, moving = (rates(problem, jnp.asarray(problem.t0), y, x) for x in (None, values))
    return moving - at_rest, jnp.abs(moving) + jnp.abs(at_rest)


def _check_totals_beside_derivatives(problem: Problem, knobs: Knobs, totals: Weights) -> None:
    """Refuse what is a total only while the `caputo` terms are 0."""
    scale = scale_of(start_of(problem))
    y = np.tile(scale * np.linspace(0.4, 0.8, len(scale)), (len(totals), 1))
    change, size = (x[..., None] for x in at_points(_in_derivative_terms, problem, knobs, y))
    leaks = np.abs(totals @ change) > 1e4 * _rounding() * np.abs(totals) @ size
    if leaks.any():
        point, total, _ = np.argwhere(leaks)[0]
        names = " and ".join(np.array(names_at_rest(problem))[totals[point, total] != 0])
        raise InputError(
            f"at rest, the equations leave {names} open, and a term caputo(...) decides by all of "
            "the past. So there is no isolated equilibrium. jf.solve and jf.regimes take it."
        )


class Equation(NamedTuple):
    """f(y) = 0, or f(y) = y for a map, at many points. `knobs` has a value for each point.

    Where f conserves totals, a root must also have the totals of its point's y0. The arrays have a
    row for each point, or one for all.

    Attributes:
        absent: The states that are held at 0.
        order: A total counts only its states of the least order.
        past: Which totals also count what the delays hold.
    """

    problem: Problem
    knobs: Knobs
    y0: Points
    totals: Weights
    absent: Marks
    order: Points
    past: Bool[np.ndarray, "point total"]

    @classmethod
    def of(
        cls, problem: Problem, part: Members | None = None, absent: object = False
    ) -> "Equation":
        """Return the equation with a point for each of these paired members, or for the problem."""
        problem, part = bare(problem), part or Members({})
        of_f = {name: part.knobs[name] for name in knobs_of_rates(problem, part.knobs)}
        y0 = start_table(problem, part)
        marks = np.full((1, y0.shape[1]), absent)
        totals = totals_of(problem, of_f, marks)
        if totals.size and derivative_terms(problem) and not marks.any():
            _check_totals_beside_derivatives(problem, of_f, totals)
        past = np.zeros(totals[:1].shape[:2], bool)
        return cls(problem, part.knobs, y0, totals, marks, np.ones(marks.shape), past)

    @classmethod
    def in_the_long_run(cls, problem: Problem, part: Members | None = None) -> "Equation":
        """Return the equation with what the orders and the delays leave of the totals."""
        return cls.of(problem, part).at_orders(order_table(problem, part or Members({})))

    def at_orders(self, order: Points) -> "Equation":
        totals, past = self.totals, self.past
        if totals.size and np.ptp(order, axis=1).any():
            totals = np.broadcast_to(totals, (max(len(totals), len(order)), *totals.shape[1:]))
            totals = echelon(totals, self.scale, order)[0]
        if totals.size and self.problem.model.language.delays:
            past = in_the_past(self.problem, self.knobs, totals, order, self.scale)
        return self._replace(totals=totals, order=order, past=past)

    @property
    def has_further_terms(self) -> bool:
        """Whether the characteristic matrix is more than diag(s^α) − J, as with a delay."""
        return any(feature.adds_characteristic_terms for feature in self.problem.features)

    @property
    def plain(self) -> Flags:
        """Where the eigenvalues decide: all states share their order, and there is no more."""
        return (np.ptp(self.order, axis=1) == 0) & (not self.has_further_terms)

    @property
    def scale(self) -> Point:
        return scale_of(start_of(self.problem))

    def rows(self, rows: Int[np.ndarray, " row"]) -> "Equation":
        knobs = {name: values[rows] for name, values in self.knobs.items()}
        return Equation(self.problem, knobs, *(x[rows] if len(x) > 1 else x for x in self[2:]))

    def __call__(self, y: Points) -> tuple[Points, Matrices]:
        """Return the residuals and their Jacobians."""
        absent = self.absent
        f, jacobian = at_points(residual, self.problem, self.knobs, np.where(absent, 0, y))
        if absent.any():
            own = np.where(absent[:, None] | absent[..., None], 0, jacobian)
            return np.where(absent, -y, f), own - absent[:, None] * np.eye(y.shape[1])
        return f, jacobian

    def weights(self, y: Points) -> Weights:
        """Return `totals`, for each of the points."""
        return np.broadcast_to(self.totals, (len(y), *self.totals.shape[1:]))

    def with_totals(self, y: Points) -> tuple[Points, Matrices, Points]:
        """Return the residuals, Jacobians and sizes of terms, with a further row for each total."""
        (f, jacobian), (excess, slopes) = self(y), self.excess(y)
        terms = np.hstack([times(jacobian, y), times(slopes, np.abs(y) + np.abs(self.y0))])
        return np.hstack([f, excess]), np.hstack([jacobian, slopes]), terms

    def excess(self, y: Points) -> tuple[Float[np.ndarray, "point total"], Weights]:
        """Return by how much each total is above that of the start, and the Jacobian of that."""
        weights = self.weights(y)
        slopes = weights * (self.order[:, None] == least_orders(weights, self.order)[..., None])
        excess = np.einsum("nij,nj->ni", slopes, y - self.y0)
        if not self.past.any():
            return excess, slopes
        held, jacobian = at_points(stored, self.problem, self.knobs, y)
        weights = weights * self.past[..., None]
        return excess + np.einsum("nij,nj->ni", weights, held), slopes + weights @ jacobian

    def in_rows(self, y: Points, own: Weights) -> tuple[Points, Matrices]:
        """Return `excess`, with each total in the row of its `own` state, and counted in that."""
        places, (excess, slopes) = own.swapaxes(1, 2), self.excess(y)
        basis = self.weights(y) @ places + np.eye(own.shape[1]) * ~own.any(axis=2, keepdims=True)
        found = places @ np.linalg.pinv(np.nan_to_num(basis), 0) @ np.dstack([excess, slopes])
        return found[..., 0], found[..., 1:]

    @np.errstate(all="ignore")
    def holds(self, y: Points) -> Flags:
        """Say which points are roots: both the residual and Newton's correction are rounding."""
        (f, jacobian, terms), (*_, beside) = self.with_totals(y), self.with_totals(1.01 * y)
        slopes = np.where(np.abs(jacobian) < 1e30, jacobian, 0)  # That of √0 excuses nothing.
        hidden = 1e-15 * times(slopes, (y == 0) * _least(y))  # as in sin(π + 0)
        if self.totals.size:  # Births may cancel deaths, and so be absent from the Jacobian.
            hidden[:, : y.shape[1]] += 1e-15 * at_points(_sample, self.problem, self.knobs, y)[1]
        # At a multiple root the slopes vanish, and those beside it show the size of the terms.
        beside = np.nan_to_num(beside, posinf=0)
        allowed = _coarseness() * (1e-11 * terms + 1e-13 * beside + hidden)
        small = (np.abs(f) <= allowed) & np.isfinite(allowed)
        in_reach = np.abs(y) < np.maximum(1e15, 1e6 * self.scale)
        found = small.all(axis=1) & in_reach.all(axis=1)
        if (rows := np.flatnonzero(found)).size:
            some = self.rows(rows)
            residuals = _Residuals(*(x[rows] for x in (f, jacobian, terms, beside, hidden)))
            found[rows] = _is_located(some, y[rows], residuals) & _dips(some, y[rows], residuals)
        return found

    @np.errstate(all="ignore")
    def solve(self, starts: Points) -> Points:
        """Return the root that each start leads to, or NaN."""
        # Optimistix's Newton cannot step back into f's domain: with a √v, 9% of its starts converge
        # to our 81%, and a sweep has only 16 for each member. Elsewhere it finds the same roots.
        y, change, active = starts.astype(float), np.zeros(starts.shape), np.arange(len(starts))
        polished = np.zeros(len(starts), int)
        for _ in range(_ITERATIONS):
            old = y[active]
            step, resting = _newton_step(self.rows(active), old)
            polished[active] += resting
            step[resting & (polished[active] > _POLISHING_STEPS)] = 0
            outside = ~np.isfinite(step).all(axis=1, keepdims=True)  # Then take half back.
            new = old + np.where(outside, -change[active] / 2, step)
            y[active] = np.where(np.abs(new) < 1e-13 * np.abs(old) + 1e-60, 0, new)
            change[active] = np.where(outside, change[active] / 2, step)
            moving = np.abs(change[active]) > 1e-14 * np.abs(new)
            active = active[moving.any(axis=1) & (np.abs(new) < 1e30).all(axis=1)]
            if not active.size:
                break
        # A state may only tend to 0, or be lost in rounding. Try it at 0, unless that is to leave
        # one root for another.
        found = self.holds(y)
        fading = (np.abs(change) > 1e-3 * np.abs(y)) | (np.abs(y) < 1e-13 * self.sizes(y))
        for zero in (fading, fading | (np.abs(y) < 1e-14)):
            if (rows := np.flatnonzero((zero & (y != 0)).any(axis=1))).size:
                some, trial = self.rows(rows), np.where(zero, 0, y)[rows]
                better = some.holds(trial) & (~found[rows] | some.holds(between(y[rows], trial)))
                y[rows[better]], found[rows[better]] = trial[better], True
        return np.where(found[:, None], y, np.nan)

    @np.errstate(all="ignore")
    def sizes(self, y: Points) -> Points:
        """Return the size at which each state matters in some equation, or else its own."""
        _, jacobian, terms = self.with_totals(y)
        sizes = terms[..., None] / np.abs(jacobian)
        sizes = np.where(sizes > 0, sizes, np.inf).min(axis=1)
        return np.where(sizes < np.inf, sizes, np.where(y == 0, self.scale, np.abs(y)))


def scale_of(y: Point) -> Point:
    """Guess the size of each state. That guides the search, and decides nothing."""
    return np.where(y == 0, 1, np.abs(y))


def alike(columns: list[Float[np.ndarray, " point"]]) -> tuple[np.ndarray, np.ndarray]:
    """Group the points with equal values. Return the first of each group, and each one's group."""
    table = np.column_stack(columns or [np.zeros(1)])
    _, firsts, groups = np.unique(table, axis=0, return_index=True, return_inverse=True)
    return firsts, groups.ravel()


def _rounding() -> float:
    return float(jnp.finfo(jax.dtypes.result_type(float)).eps)


def _coarseness() -> float:
    """Return the factor by which the tolerances for float64 widen, if JAX has that turned off."""
    return min(_rounding() / float(np.finfo(float).eps), 1e6)


def between(a: Points, b: Points) -> Points:
    return 0.382 * a + 0.618 * b  # Not the middle, where symmetry may put a third root.


def times(matrices: Matrices, vectors: Points) -> Points:
    return np.einsum("nij,nj->ni", np.abs(matrices), np.abs(vectors))


class _Residuals(NamedTuple):
    """The residuals at some points, with what bounds their rounding.

    Attributes:
        terms: |J||y|, the size of the terms that the slopes show.
        beside: The same, 1% further out.
        hidden: The rounding of terms that the slopes do not show.
    """

    f: Points
    jacobian: Matrices
    terms: Points
    beside: Points
    hidden: Points


def _least(y: Points) -> Float[np.ndarray, "point 1"]:
    """Return the size of each point's least state that is not 0, and at most 1."""
    return np.abs(y).min(axis=1, keepdims=True, where=y != 0, initial=1)


def _square_rows(equation: Equation, y: Points, terms: Points) -> Marks:
    """Choose a row for each state. A total takes the place of the equation with most rounding."""
    own = echelon(equation.weights(y), terms[:, : y.shape[1]])[1]
    return np.hstack([~own.any(axis=1), own.any(axis=2)])


def _is_located(equation: Equation, y: Points, residuals: _Residuals) -> Flags:
    """Say where Newton's correction is no more than the rounding of f explains.

    A singular Jacobian gives no correction. It belongs to a multiple root or a continuum, unless
    rounding has made it singular by hiding the smaller terms.
    """
    kept = _square_rows(equation, y, residuals.terms)
    f, terms, beside = (
        x[kept].reshape(y.shape) for x in (residuals.f, residuals.terms, residuals.beside)
    )
    jacobian = residuals.jacobian[kept].reshape(*y.shape, -1)
    size = np.where(y == 0, equation.scale, np.abs(y))
    correction = newton_correction(f, jacobian, size, _rounding())
    noise = 4 * _rounding() * terms + _coarseness() * 1e-13 * np.maximum(beside - 1.1 * terms, 0)
    if equation.totals.size:
        noise += _coarseness() * residuals.hidden[kept].reshape(y.shape)
    uncertainty = np.minimum(times(correction.sensitivity, noise), _MOST_UNCERTAIN * size)
    close = np.abs(correction.step) <= _coarseness() * _CONVERGED * size + uncertainty
    located = correction.regular & close.all(axis=1)
    multiple = (beside > _SLOPES_VANISH * terms).any(axis=1)
    if (rows := np.flatnonzero(~located & (multiple | ~correction.regular))).size:
        located[rows] = ~_is_swamped(equation.rows(rows), y[rows], residuals.f[rows])
    return located


def _is_swamped(equation: Equation, y: Points, f: Points) -> Flags:
    """Say where one term of an equation has grown so large that its rounding may hide the others.

    The signs of that are terms far larger than at y/4 or at 4y, as an exponential's are, or a
    residual that exceeds all the terms at states of the usual size.
    """
    exact = (f == 0) & (equation.with_totals(y)[2] == 0)
    y = np.where(y == 0, _least(y), y)
    lower, own, higher = (equation.with_totals(factor * y)[2] for factor in (0.25, 1, 4))
    milder = np.fmin(lower, higher)
    exponential = (milder > 0) & (own > _EXPONENTIAL * milder)
    usual = np.broadcast_to(np.maximum(equation.scale, 1), y.shape)
    usual_f, _, usual_terms = equation.with_totals(usual)
    outsized = (usual_terms > 0) & (np.abs(f) > np.abs(usual_f) + usual_terms)
    return ((exponential & ~exact) | outsized).any(axis=1)


def _dips(equation: Equation, y: Points, residuals: _Residuals) -> Flags:
    """Say where f is far smaller at the point than 1% to either side, as it is at a root.

    A steep slope seems to excuse any residual at a pole, and so it does for 2 + sin x at x = 10¹⁵.
    On a plateau, as of 1/(1 + e^−x) − 1, f rounds to 0 all around although it has a slope.
    """
    states = y.shape[1]
    uneven = 0.01 * np.sqrt(np.arange(2, states + 2) / (states + 1.5))  # No difference stays 0.
    around, plateau = np.full(residuals.f.shape, np.nan), np.zeros(y.shape, bool)
    for side in (1, -1):
        f, _, terms = equation.with_totals(y * (1 + side * uneven))
        around = np.fmax(around, np.abs(f))
        plateau |= ((f == 0) & (terms > 0))[:, :states]
    plateau &= ~equation.weights(y).any(axis=1)  # A total's terms may cancel everywhere.
    most = _coarseness() ** 0.5 * _DIP * around + _coarseness() * residuals.hidden
    shallow = (np.abs(residuals.f) > most)[:, :states]
    return ~(shallow | plateau).any(axis=1)


def _newton_step(equation: Equation, y: Points) -> tuple[Points, Flags]:
    """Return the step that solves the linearised equation; the shortest, if that is singular.

    Also say where the residual is down to rounding. There the step is 0, unless a regular Jacobian
    shows that the root is still some way off.
    """
    (f, jacobian, terms), states = equation.with_totals(y), y.shape[1]
    resting = (np.abs(f) <= 4 * _rounding() * terms).all(axis=1)
    if equation.totals.size:
        kept = _square_rows(equation, y, terms)
        f, jacobian = f[kept].reshape(y.shape), jacobian[kept].reshape(*y.shape, states)
    size = np.where(y == 0, equation.scale, np.abs(y))
    matrix = jacobian * size[:, None]
    rows = largest(matrix, 2)
    matrix, right = matrix / rows, -f[..., None] / rows
    sound = np.isfinite(matrix).all(axis=(1, 2)) & np.isfinite(right).all(axis=(1, 2))
    matrix[~sound] = np.eye(states)
    singular = np.linalg.slogdet(matrix)[0] == 0
    transposed = matrix[singular].swapaxes(1, 2)
    matrix[singular] = matrix[singular] @ transposed + 1e-14 * states * np.eye(states)
    step = np.linalg.solve(matrix, right)
    step[singular] = transposed @ step[singular]
    step = step[..., 0] * size
    step /= np.maximum(1, largest(step / (np.abs(y) + equation.scale), 1) / 4)
    off = resting & (np.abs(step) > _coarseness() * _CONVERGED / 100 * size).any(axis=1)
    if off.any():
        off[off] = newton_correction(f[off], jacobian[off], size[off], _rounding()).regular
    step[~sound] = np.nan
    step[resting & ~off] = 0
    return step, resting


def scattered(scale: Point, count: int, box: Box | None = None) -> Points:
    """Return starts over many decades: half of them positive, and many with states at zero."""
    # SciPy's Sobol points lead to hardly any more roots, and take a second to import.
    random, shape = np.random.default_rng(0), (count, len(scale))

    def by_row(*choices: float) -> np.ndarray:
        return random.choice(choices, (count, 1))

    middles = by_row(-12, -8, -5, -2, -1, 0, 0, 0, 0, 1, 1, 2, 3, 5, 8, 10)
    decades = middles + by_row(0.5, 1, 2, 4, 8) * random.uniform(-1, 1, shape)
    starts = np.where(by_row(0, 1, 1), scale, 1) * 10**decades
    starts *= np.where(random.random(shape) < by_row(0, 0.5), -1, 1)
    low, high = (-np.inf, np.inf) if box is None else box.T
    with np.errstate(invalid="ignore"):
        uniform = low + random.random(shape) * (high - low)
    outside = (starts < low) | (starts > high)
    starts = np.where(np.isfinite(uniform) & (outside | (by_row(0, 1) == 1)), uniform, starts)
    return np.where(random.random(shape) < by_row(0, 0, 0.3, 0.7), 0, starts)
