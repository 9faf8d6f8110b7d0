"""Find where a system rests, by Newton's method from many starts."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfrac.batch.points import at_points
from jaxfrac.errors import InputError, located, unknown
from jaxfrac.problem import Problem
from jaxfrac.values import as_numbers

MOST_ROOTS = 100
_ITERATIONS = 120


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


@dataclass(frozen=True)
class Equation:
    """f(y) = 0, or f(y) = y for a map, at many points. `knobs` has a value for each point."""

    problem: Problem
    knobs: Mapping[str, np.ndarray] = field(default_factory=dict)

    @property
    def scale(self) -> np.ndarray:
        """The size of each state, as far as the problem tells."""
        return np.where(self.problem.y0 == 0, 1, np.abs(self.problem.y0))

    def rows(self, rows: Any) -> "Equation":
        return Equation(self.problem, {name: values[rows] for name, values in self.knobs.items()})

    def __call__(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the residuals and their Jacobians."""
        return at_points(_residual, self.problem, self.knobs, y)

    def holds(self, y: np.ndarray) -> np.ndarray:
        """Say which points are roots: their residual is no more than rounding explains."""
        (f, jacobian), (_, beside) = self(y), self(1.01 * y)
        slack = np.finfo(f.dtype).eps / np.finfo(float).eps
        with np.errstate(all="ignore"):
            allowed = _times(jacobian, 1e-11 * np.abs(y) + 1e-15 * self.scale)
            allowed += _times(np.nan_to_num(beside), 1e-13 * np.abs(y))  # for a double root
            small = np.abs(f) <= min(slack, 1e6) * allowed
        return (small & np.isfinite(allowed) & (np.abs(y) < 1e12 * np.maximum(self.scale, 1))).all(
            1
        )

    def solve(self, starts: np.ndarray) -> np.ndarray:
        """Return the root that each start leads to, or NaN."""
        y, change, active = starts.copy(), np.zeros_like(starts), np.arange(len(starts))
        for _ in range(_ITERATIONS):
            f, jacobian = self.rows(active)(y[active])
            size = np.abs(y[active]) + self.scale
            step = _newton_step(f, jacobian, size)
            outside = ~np.isfinite(step).all(axis=1, keepdims=True)  # Then take half back.
            y[active] += np.where(outside, -change[active] / 2, step)
            change[active] = np.where(outside, change[active] / 2, step)
            moving = np.abs(change[active]) > 1e-14 * np.abs(y[active]) + 1e-22 * self.scale
            active = active[moving.any(axis=1) & (np.abs(y[active]) < 1e30).all(axis=1)]
            if not active.size:
                break
        on_boundary = np.where(np.abs(y) < 1e-8 * self.scale, 0, y)
        y = np.where(self.holds(on_boundary)[:, None], on_boundary, y)
        defined = np.isfinite(self(on_boundary)[0]).all(axis=1)  # f may tend to 0 at a 0/0.
        return np.where((self.holds(y) & defined)[:, None], y, np.nan)


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.einsum("nij,nj->ni", np.abs(matrices), vectors)


def _newton_step(f: np.ndarray, jacobian: np.ndarray, size: np.ndarray) -> np.ndarray:
    """Return the shortest step that solves the linearised equation, which may be singular."""
    with np.errstate(all="ignore"):
        scaled = jacobian.astype(float) * size[:, None, :]
        rows = np.abs(scaled).max(axis=2, keepdims=True)
        rows[rows == 0] = 1
        scaled, right = scaled / rows, f[..., None] / rows
        sound = np.isfinite(scaled).all(axis=(1, 2)) & np.isfinite(right).all(axis=(1, 2))
        scaled[~sound] = 0
        normal = scaled @ scaled.swapaxes(1, 2) + 1e-14 * f.shape[1] * np.eye(f.shape[1])
        step = -(scaled.swapaxes(1, 2) @ np.linalg.solve(normal, right))[..., 0]
        step /= np.maximum(1, np.abs(step).max(axis=1, keepdims=True) / 4)
    return np.where(sound[:, None], step * size, np.nan)


def read_box(problem: Problem, box: Any) -> np.ndarray:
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


def scattered(scale: np.ndarray, box: np.ndarray, count: int) -> np.ndarray:
    """Return starts over many decades: half of them positive, and many with states at zero."""
    random, shape = np.random.default_rng(0), (count, len(scale))

    def by_row(*choices: float) -> np.ndarray:
        return random.choice(choices, (count, 1))

    middles, widths = by_row(-5, -2, -1, 0, 0, 0, 1, 1, 2, 3, 5, 8), by_row(0.5, 1, 2, 4)
    decades = middles + widths * random.uniform(-1, 1, shape)
    starts = np.where(by_row(0, 1, 1), scale, 1) * 10**decades
    starts *= np.where(random.random(shape) < by_row(0, 0.5), -1, 1)
    with np.errstate(invalid="ignore"):
        uniform = box[:, 0] + random.random(shape) * (box[:, 1] - box[:, 0])
    outside = (starts < box[:, 0]) | (starts > box[:, 1])
    starts = np.where(np.isfinite(uniform) & (outside | (by_row(0, 1) == 1)), uniform, starts)
    return np.where(random.random(shape) < by_row(0, 0, 0.3, 0.7), 0, starts)


def find_roots(
    problem: Problem, box: np.ndarray, *more_starts: Any
) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct roots in the box, sorted, and whether each is isolated."""
    equation, states = Equation(problem), len(problem.y0)
    check_autonomous(problem)
    count = int(np.clip(2**21 // states**2, 8, 4093))
    starts = np.vstack(
        [problem.y0, 0 * problem.y0, *more_starts, scattered(equation.scale, box, count)]
    )
    roots = equation.solve(starts)
    slack = 1e-9 * np.abs(roots)
    roots = roots[((roots >= box[:, 0] - slack) & (roots <= box[:, 1] + slack)).all(axis=1)]
    if not len(roots):
        return roots, np.zeros(0, bool)
    roots = roots[np.argsort(np.linalg.norm(roots - problem.y0, axis=1), kind="stable")]
    isolated = _isolated(equation, roots)
    # Far out, f may round to zero on a whole region. Nothing rests there.
    flat = (equation(roots)[1] == 0).all(axis=2) & (equation(starts)[0] != 0).any(axis=0)
    family = roots[~isolated & ~flat.any(axis=1)]
    if len(family):
        family = family[np.unique(family == 0, axis=0, return_index=True)[1]][:MOST_ROOTS]
        _warn("there is a continuum of equilibria. Only a few of its points are listed.")
    single = _distinct(equation, roots[isolated])
    roots = np.vstack([single, family]) + 0.0
    order = np.lexsort(np.round(roots / equation.scale, 7).T[::-1])
    return roots[order], (np.arange(len(roots)) < len(single))[order]


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=5)


def _isolated(equation: Equation, roots: np.ndarray) -> np.ndarray:
    """Step along each root's flattest direction, and see whether Newton stays there."""
    size = np.abs(roots) + 1e-3 * equation.scale
    scaled = np.nan_to_num(equation(roots)[1] * size[:, None, :], posinf=0, neginf=0)
    rows = np.abs(scaled).max(axis=2, keepdims=True)
    _, singular, directions = np.linalg.svd(scaled / np.where(rows == 0, 1, rows))
    suspects = np.flatnonzero(singular[:, -1] <= 1e-7)
    isolated = np.ones(len(roots), bool)
    if suspects.size:
        beside = roots[suspects] + 1e-2 * (size * directions[:, -1])[suspects]
        moved = np.abs(equation.solve(beside) - beside) / size[suspects]
        isolated[suspects] = ~(moved.max(axis=1) < 1e-3)
    return isolated


def _distinct(equation: Equation, roots: np.ndarray) -> np.ndarray:
    """Keep one of each root. Close points are one root if what lies between them is a root too."""
    kept: list[np.ndarray] = []
    while len(roots) and len(kept) < MOST_ROOTS:
        same = (np.abs(roots - roots[0]) <= 1e-3 * np.abs(roots[0]) + 1e-7 * equation.scale).all(1)
        same[same] = equation.holds(0.382 * roots[same] + 0.618 * roots[0]) | (
            np.abs(roots[same] - roots[0]) <= 1e-6 * np.abs(roots[0]) + 1e-13 * equation.scale
        ).all(axis=1)
        kept.append(np.median(roots[same], axis=0))
        roots = roots[~same]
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
