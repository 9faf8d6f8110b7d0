"""The equation for where a system rests, and Newton's method for it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxfrac.analysis.totals import Weights, conserved, echelon, largest
from jaxfrac.batch.points import at_points
from jaxfrac.model.rounding import rounded
from jaxfrac.problem import Knob, Problem, system_of
from jaxfrac.problem.views import bare, knobs_of_f

_ITERATIONS = 120

Point = Float[np.ndarray, " state"]
Points = Float[np.ndarray, "point state"]
Matrices = Float[np.ndarray, "point row state"]
Flags = Bool[np.ndarray, " point"]
Box = Float[np.ndarray, "state 2"]


def one_sided_jacobian(function: Callable[[Array], Array], y: Array) -> Array:
    """Return the Jacobian, or its limit from above where a state is 0, as for √v or max(v, 0)."""
    jacobian, tiny = jax.jacfwd(function)(y), jnp.finfo(y.dtype).tiny
    inside = jax.jacfwd(function)(jnp.where(y == 0, tiny**0.4, y))
    kinked = jnp.abs(inside - jacobian) > tiny**0.2 + 1e-6 * jnp.abs(jacobian)
    return jnp.where(jnp.isfinite(jacobian) & ~kinked, jacobian, inside)


def _residual(problem: Problem, y: Array) -> tuple[Array, Array]:
    system = system_of(problem, 1)

    def residual(y: Array) -> Array:
        f = system.f(system.time(0), y)
        return f - y if problem.scheme.iterates else f

    return residual(y), one_sided_jacobian(residual, y)


def _sample(problem: Problem, y: Array) -> tuple[Array, Array]:
    """Return the residual, and the size of the terms that it is made of."""
    f, jacobian = _residual(problem, y)
    system, eps = system_of(problem, 1), _rounding()
    cancelled = rounded(system.f, eps, system.time(0), y, y)[1] / eps  # as in μ(S + I) − μS
    terms = jnp.maximum(jnp.nan_to_num(jnp.abs(jacobian * y)).sum(axis=1), cancelled)
    return f, jnp.abs(f) + terms + problem.scheme.iterates * jnp.abs(y)


@dataclass(frozen=True)
class Equation:
    """f(y) = 0, or f(y) = y for a map, at many points. `knobs` has a value for each point.

    Where f conserves totals, a root must also have the totals of its point's y0.
    """

    problem: Problem
    knobs: Mapping[Knob, Float[np.ndarray, " point"]] = field(default_factory=dict)
    known_totals: Weights | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "problem", bare(self.problem))  # once, and not at each call

    @property
    def scale(self) -> Point:
        """A guess at the size of each state. It guides the search, and decides nothing."""
        return np.where(self.problem.y0 == 0, 1, np.abs(self.problem.y0))

    @property
    def y0(self) -> Points:
        """The starting values of each point, or one row for all."""
        own = zip(self.problem.model.states, self.problem.y0, strict=True)
        starts = (self.knobs.get(Knob(f"y0.{x}"), y) for x, y in own)
        return np.column_stack(np.broadcast_arrays(*starts))

    @cached_property
    def totals(self) -> Weights:
        """The weights of the conserved totals at each point, or once for all."""
        if self.known_totals is not None:
            return self.known_totals
        problem, states = self.problem, len(self.scale)
        names = knobs_of_f(problem, self.knobs)
        firsts, shared = alike([self.knobs[name] for name in names])
        close = self.scale * np.random.default_rng(0).uniform(0, 1, (states + 8, states))
        far = scattered(self.scale, np.tile([-np.inf, np.inf], (states, 1)), states + 64)
        y = np.vstack([problem.y0, 0 * problem.y0, close, far])
        knobs = {name: np.repeat(self.knobs[name][firsts], len(y)) for name in names}
        samples = at_points(_sample, problem, knobs, np.tile(y, (len(firsts), 1)))
        weights = conserved(*(x.reshape(-1, *y.shape) for x in samples))
        return echelon(weights, np.abs(problem.y0))[0][shared]

    def rows(self, rows: Int[np.ndarray, " row"]) -> "Equation":
        knobs = {name: values[rows] for name, values in self.knobs.items()}
        return Equation(self.problem, knobs, self.totals[rows if len(self.totals) > 1 else [0]])

    def __call__(self, y: Points) -> tuple[Points, Matrices]:
        """Return the residuals and their Jacobians."""
        f, jacobian = at_points(_residual, self.problem, self.knobs, y)
        return f, jacobian

    def weights(self, y: Points) -> Weights:
        """Return `totals`, for each of the points."""
        return np.broadcast_to(self.totals, (len(y), *self.totals.shape[1:]))

    def with_totals(self, y: Points) -> tuple[Points, Matrices, Points]:
        """Return the residuals, Jacobians and sizes of terms, with a further row for each total."""
        (f, jacobian), weights = self(y), self.weights(y)
        f = np.hstack([f, np.einsum("nij,nj->ni", weights, y - self.y0)])
        terms = np.hstack([times(jacobian, y), times(weights, np.abs(y) + np.abs(self.y0))])
        return f, np.hstack([jacobian, weights]), terms

    @np.errstate(all="ignore")
    def holds(self, y: Points) -> Flags:
        """Say which points are roots: their residual is no more than rounding explains."""
        (f, jacobian, terms), (*_, beside) = self.with_totals(y), self.with_totals(1.01 * y)
        allowed = 1e-11 * terms + 1e-13 * np.nan_to_num(beside)  # The second is for a double root.
        least = np.abs(y).min(axis=1, keepdims=True, where=y != 0, initial=1)
        allowed += 1e-15 * times(jacobian, (y == 0) * least)  # as in sin(π + 0)
        if self.totals.size:  # Births may cancel deaths, and so be absent from the Jacobian.
            allowed[:, : y.shape[1]] += 1e-15 * at_points(_sample, self.problem, self.knobs, y)[1]
        small = np.abs(f) <= min(_rounding() / np.finfo(float).eps, 1e6) * allowed
        in_reach = np.abs(y) < np.maximum(1e15, 1e6 * self.scale)
        return (small & np.isfinite(allowed)).all(axis=1) & in_reach.all(axis=1)

    @np.errstate(all="ignore")
    def solve(self, starts: Points) -> Points:
        """Return the root that each start leads to, or NaN."""
        # Optimistix's Newton cannot step back into f's domain: with a √v, 9% of its starts converge
        # to our 81%, and a sweep has only 16 for each member. Elsewhere it finds the same roots.
        y, change, active = starts.astype(float), np.zeros(starts.shape), np.arange(len(starts))
        for _ in range(_ITERATIONS):
            old = y[active]
            step = _newton_step(self.rows(active), old)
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


def alike(columns: list[Float[np.ndarray, " point"]]) -> tuple[np.ndarray, np.ndarray]:
    """Group the points with equal values. Return the first of each group, and each one's group."""
    table = np.column_stack(columns or [np.zeros(1)])
    _, firsts, groups = np.unique(table, axis=0, return_index=True, return_inverse=True)
    return firsts, groups.ravel()


def _rounding() -> float:
    return float(jnp.finfo(jax.dtypes.result_type(float)).eps)


def between(a: Points, b: Points) -> Points:
    return 0.382 * a + 0.618 * b  # Not the middle, where symmetry may put a third root.


def times(matrices: Matrices, vectors: Points) -> Points:
    return np.einsum("nij,nj->ni", np.abs(matrices), np.abs(vectors))


def _newton_step(equation: Equation, y: Points) -> Points:
    """Return the step that solves the linearised equation; the shortest, if that is singular."""
    (f, jacobian, terms), states = equation.with_totals(y), y.shape[1]
    resting = (np.abs(f) <= 4 * _rounding() * terms).all(axis=1, keepdims=True)
    if equation.totals.size:  # Each total takes the place of the equation with most rounding.
        own = echelon(equation.weights(y), terms[:, :states])[1]
        kept = np.hstack([~own.any(axis=1), own.any(axis=2)])
        f, jacobian = f[kept].reshape(y.shape), jacobian[kept].reshape(*y.shape, states)
    size = np.where(y == 0, equation.scale, np.abs(y))
    rows = largest(jacobian * size[:, None], 2)
    matrix, right = jacobian * size[:, None] / rows, -f[..., None] / rows
    sound = np.isfinite(matrix).all(axis=(1, 2)) & np.isfinite(right).all(axis=(1, 2))
    matrix[~sound] = np.eye(states)
    singular = np.linalg.slogdet(matrix)[0] == 0
    transposed = matrix[singular].swapaxes(1, 2)
    matrix[singular] = matrix[singular] @ transposed + 1e-14 * states * np.eye(states)
    step = np.linalg.solve(matrix, right)
    step[singular] = transposed @ step[singular]
    step = step[..., 0] * size
    step /= np.maximum(1, largest(step / (np.abs(y) + equation.scale), 1) / 4)
    return np.where(resting, 0, np.where(sound[:, None], step, np.nan))


def scattered(scale: Point, box: Box, count: int) -> Points:
    """Return starts over many decades: half of them positive, and many with states at zero."""
    # SciPy's Sobol points lead to hardly any more roots, and take a second to import.
    random, shape = np.random.default_rng(0), (count, len(scale))

    def by_row(*choices: float) -> np.ndarray:
        return random.choice(choices, (count, 1))

    middles = by_row(-12, -8, -5, -2, -1, 0, 0, 0, 0, 1, 1, 2, 3, 5, 8, 10)
    decades = middles + by_row(0.5, 1, 2, 4, 8) * random.uniform(-1, 1, shape)
    starts = np.where(by_row(0, 1, 1), scale, 1) * 10**decades
    starts *= np.where(random.random(shape) < by_row(0, 0.5), -1, 1)
    with np.errstate(invalid="ignore"):
        uniform = box[:, 0] + random.random(shape) * (box[:, 1] - box[:, 0])
    outside = (starts < box[:, 0]) | (starts > box[:, 1])
    starts = np.where(np.isfinite(uniform) & (outside | (by_row(0, 1) == 1)), uniform, starts)
    return np.where(random.random(shape) < by_row(0, 0, 0.3, 0.7), 0, starts)
