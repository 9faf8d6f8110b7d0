"""Find where a system rests, by Newton's method from many starts."""

import warnings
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
from jaxfrac.errors import InputError, located, unknown
from jaxfrac.problem import Problem
from jaxfrac.values import as_numbers

MOST_ROOTS = 100
_ITERATIONS = 120

Point = Float[np.ndarray, " state"]
Points = Float[np.ndarray, "point state"]
Matrices = Float[np.ndarray, "point row state"]
Flags = Bool[np.ndarray, " point"]
Box = Float[np.ndarray, "state 2"]


def one_sided_jacobian(function: Callable[[Array], Array], y: Array) -> Array:
    """Return the Jacobian, or its limit from above where a state is 0 and f has a term like √v."""
    jacobian = jax.jacfwd(function)(y)
    inside = jax.jacfwd(function)(jnp.where(y == 0, jnp.finfo(y.dtype).tiny ** 0.4, y))
    return jnp.where(jnp.isfinite(jacobian), jacobian, inside)


def _residual(problem: Problem, y: Array) -> tuple[Array, Array]:
    system = problem._system(1)

    def residual(y: Array) -> Array:
        f = system.f(system.time(0), y)
        return f - y if problem.scheme.iterates else f

    return residual(y), one_sided_jacobian(residual, y)


def _sample(problem: Problem, y: Array) -> tuple[Array, Array]:
    """Return the residual, and the size of the terms that it is made of."""
    f, jacobian = _residual(problem, y)
    terms = jnp.nan_to_num(jnp.abs(jacobian * y)).sum(axis=1)
    return f, jnp.abs(f) + terms + problem.scheme.iterates * jnp.abs(y)


@dataclass(frozen=True)
class Equation:
    """f(y) = 0, or f(y) = y for a map, at many points. `knobs` has a value for each point.

    Where f conserves totals, a root must also have the totals of its point's y0.
    """

    problem: Problem
    knobs: Mapping[str, Float[np.ndarray, " point"]] = field(default_factory=dict)
    known_totals: Weights | None = None

    @property
    def scale(self) -> Point:
        """A guess at the size of each state. It guides the search, and decides nothing."""
        return np.where(self.problem.y0 == 0, 1, np.abs(self.problem.y0))

    @property
    def y0(self) -> Points:
        """The starting values of each point, or one row for all."""
        own = zip(self.problem.model.states, self.problem.y0, strict=True)
        return np.column_stack(np.broadcast_arrays(*(self.knobs.get(f"y0.{x}", y) for x, y in own)))

    @cached_property
    def totals(self) -> Weights:
        """The weights of the conserved totals at each point, or once for all."""
        if self.known_totals is not None:
            return self.known_totals
        problem, states = self.problem, len(self.scale)
        names = problem._knobs_of_f(self.knobs)
        firsts, shared = alike([self.knobs[name] for name in names])
        close = self.scale * np.random.default_rng(0).uniform(0, 1, (states + 8, states))
        far = scattered(self.scale, read_box(problem, None), states + 64)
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
        return at_points(_residual, self.problem, self.knobs, y)

    def weights(self, y: Points) -> Weights:
        """Return `totals`, for each of the points."""
        return np.broadcast_to(self.totals, (len(y), *self.totals.shape[1:]))

    def with_totals(self, y: Points) -> tuple[Points, Matrices, Points]:
        """Return the residuals, Jacobians and sizes of terms, with a further row for each total."""
        (f, jacobian), weights = self(y), self.weights(y)
        f = np.hstack([f, np.einsum("nij,nj->ni", weights, y - self.y0)])
        terms = np.hstack([_times(jacobian, y), _times(weights, np.abs(y) + np.abs(self.y0))])
        return f, np.hstack([jacobian, weights]), terms

    @np.errstate(all="ignore")
    def holds(self, y: Points) -> Flags:
        """Say which points are roots: their residual is no more than rounding explains."""
        (f, jacobian, terms), (*_, beside) = self.with_totals(y), self.with_totals(1.01 * y)
        allowed = 1e-11 * terms + 1e-13 * np.nan_to_num(beside)  # The second is for a double root.
        least = np.abs(y).min(axis=1, keepdims=True, where=y != 0, initial=1)
        allowed += 1e-15 * _times(jacobian, (y == 0) * least)  # as in sin(π + 0)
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
                better = some.holds(trial) & (~found[rows] | some.holds(_between(y[rows], trial)))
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


def _between(a: Points, b: Points) -> Points:
    return 0.382 * a + 0.618 * b  # Not the middle, where symmetry may put a third root.


def _times(matrices: Matrices, vectors: Points) -> Points:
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


def read_box(problem: Problem, box: object) -> Box:
    """Return (low, high) for each state from a mapping or a sequence. A state left out is free."""
    states = problem.model.states
    limits = np.tile([-np.inf, np.inf], (len(states), 1))
    with located("box"):
        if box is not None and not isinstance(box, Mapping):
            pairs = as_numbers("it", box)
            if pairs.shape not in ((2,), (len(states), 2)):
                raise InputError("give (low, high) for each state, or one pair for all.")
            box = dict(zip(states, np.broadcast_to(pairs, limits.shape), strict=True))
        for state, pair in (box or {}).items():
            if state not in states:
                raise unknown(state, "a state", states)
            pair = as_numbers(state, pair)
            if pair.shape != (2,) or pair[0] >= pair[1]:
                raise InputError(f"{state} needs (low, high) with low below high, not {pair}.")
            limits[states.index(state)] = pair
    return limits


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


def find_roots(problem: Problem, box: Box, *more_starts: Point) -> tuple[Points, Flags]:
    """Return the distinct roots in the box, sorted, and whether each is isolated."""
    equation, states = Equation(problem), len(problem.y0)
    check_autonomous(problem)
    count = int(np.clip(2**21 // states**2, 8, 4093))
    starts = np.vstack(
        [problem.y0, 0 * problem.y0, *more_starts, scattered(equation.scale, box, count)]
    )
    roots = equation.solve(starts)
    known = np.unique(roots[np.isfinite(roots[:, 0])].astype(np.float32), axis=0)
    mixed = np.random.default_rng(0).permuted(np.resize(known, starts[::2].shape), axis=0)
    roots = np.vstack([roots, equation.solve(mixed)])  # Each state starts from another root's.
    slack = 1e-9 * np.abs(roots)
    roots = roots[((roots >= box[:, 0] - slack) & (roots <= box[:, 1] + slack)).all(axis=1)]
    if not len(roots):
        return roots, np.zeros(0, bool)
    distances = np.linalg.norm((roots - problem.y0) / equation.scale, axis=1)
    roots = roots[np.argsort(distances, kind="stable")]
    isolated = _isolated(equation, roots)
    # Far out, f may round to zero on a whole region, or lose a constant term. Nothing rests there.
    f, jacobian = equation(roots)
    flat = (jacobian == 0).all(axis=2) & (equation(starts)[0] != 0).any(axis=0)
    reach = np.where(np.abs(f) > 2e-15 * _times(jacobian, roots), 1e3, 1e10)
    far = np.abs(roots) > reach * max(equation.scale.max(), 1)
    family = roots[~isolated & ~(flat | far).any(axis=1)]
    if len(family):
        absent = np.abs(family) < 1e-3 * equation.sizes(family)
        family = family[np.unique(absent, axis=0, return_index=True)[1]][:MOST_ROOTS]
        _warn("there is a continuum of equilibria. Only a few of its points are listed.")
    single = _distinct(equation, roots[isolated])
    roots = np.vstack([single, family]) + 0.0
    order = np.lexsort(roots.astype(np.float32).T[::-1])  # Rounding must not break a tie.
    return roots[order], (np.arange(len(roots)) < len(single))[order]


@np.errstate(invalid="ignore")
def nearest_of(roots: Float[np.ndarray, "root point state"], point: Point) -> Points:
    """Return the roots nearest to `point`, in any units.

    Of two roots, each state favours the closer one. It counts for little if both are far off in
    proportion, so that a branch is followed as it grows.
    """
    best = roots[0]
    for other in roots[1:]:
        pair = np.stack([best, other])
        gaps, size = np.abs(pair - point), np.abs(point) + 1e-300
        weight = 1.001 - (gaps / (np.abs(pair) + size)).min(axis=0)
        gain = (weight * (gaps[0] - gaps[1]) / (gaps.sum(axis=0) + size)).sum(axis=1)
        best = np.where((gain[:, None] > 1e-15) | np.isnan(best), other, best)
    return best


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=5)


def _isolated(equation: Equation, roots: Points) -> Flags:
    """Step along each root's flattest direction, and see whether Newton stays there."""
    size = equation.sizes(roots)
    jacobians = [equation.with_totals(y)[1] * size[:, None] for y in (roots, roots + 1e-3 * size)]
    scaled = np.nan_to_num(jacobians, posinf=0, neginf=0)
    rows = largest(np.concatenate(scaled, axis=2), 2)  # At the root, a row may be mere rounding.
    _, singular, directions = np.linalg.svd(scaled[0] / rows, full_matrices=False)
    suspects = np.flatnonzero(singular[:, -1] <= 1e-7)
    isolated = np.ones(len(roots), bool)
    for step in (1e-2, -1e-2) if suspects.size else ():
        beside = (roots + step * size * directions[:, -1])[suspects]
        moved = np.abs(equation.solve(beside) - beside) / size[suspects]
        isolated[suspects] &= ~(moved.max(axis=1) < 1e-3)
    return isolated


def _distinct(equation: Equation, roots: Points) -> Points:
    """Keep one of each root. Two points are one root if what lies between them is a root too."""
    kept: list[Point] = []
    roots = roots[np.argsort((roots != 0).sum(axis=1), kind="stable")]
    while len(roots) and len(kept) < MOST_ROOTS:
        close = (np.abs(roots - roots[0]) <= 1e-6 * np.abs(roots[0])).all(axis=1)
        kept.append(np.median(roots[close], axis=0))
        roots = roots[~(close | equation.holds(_between(roots, roots[:1])))]
    if len(roots):
        _warn(f"there are over {MOST_ROOTS} equilibria, and some are left out. Give a smaller box.")
    return np.reshape(kept, (-1, len(equation.scale)))


def is_autonomous(problem: Problem) -> bool:
    """Say whether f is the same at some other times."""
    points = np.vstack([problem.y0, 0.7 * Equation(problem).scale])
    now, *later = (
        Equation(problem._unchecked(t0=problem.t0 + shift))(points)[0]
        for shift in (0, 0.377, 41.3, 1e5)
    )
    return all(np.array_equal(now, f, equal_nan=True) for f in later)


def check_autonomous(problem: Problem) -> None:
    """Refuse a model that depends on the time."""
    if not is_autonomous(problem):
        raise InputError("the model depends on t, so it has no equilibria. Make t a parameter.")
