"""Find all the roots in a box, or the one nearest to a point, from many starts."""

import warnings
from collections.abc import Callable, Collection, Mapping

import numpy as np
from jaxtyping import Float, Int

from jaxfrac._common.errors import InputError, located, unknown
from jaxfrac._common.values import as_numbers
from jaxfrac._common.warnings import IncompleteWarning
from jaxfrac.analysis.equilibria.conservation_laws import largest
from jaxfrac.analysis.equilibria.rest_states import names_at_rest, start_of
from jaxfrac.analysis.equilibria.roots import (
    Box,
    Equation,
    Flags,
    Point,
    Points,
    alike,
    between,
    knobs_of_rates,
    scale_of,
    scattered,
    times,
)
from jaxfrac.problem import Knob, Problem
from jaxfrac.problem.views import is_autonomous

MOST_ROOTS = 100
_STARTS = 16


def read_box(problem: Problem, box: object) -> Box:
    """Return (low, high) for each state from a mapping or a sequence. A state left out is free."""
    states = problem.model.states
    limits = np.tile([-np.inf, np.inf], (len(names_at_rest(problem)), 1))
    with located("box"):
        if box is not None and not isinstance(box, Mapping):
            pairs = as_numbers("it", box)
            if pairs.shape not in ((2,), (len(states), 2)):
                raise InputError("give (low, high) for each state, or one pair for all.")
            box = dict(zip(states, np.broadcast_to(pairs, (len(states), 2)), strict=True))
        for state, pair in (box or {}).items():
            if state not in states:
                raise unknown(state, "a state", states)
            pair = as_numbers(state, pair)
            if pair.shape != (2,) or pair[0] >= pair[1]:
                raise InputError(f"{state} needs (low, high) with low below high, not {pair}.")
            limits[states.index(state)] = pair
    return limits


def in_box(y: Points, box: Box) -> Flags:
    slack = 1e-9 * np.abs(y)
    return ((y >= box[:, 0] - slack) & (y <= box[:, 1] + slack)).all(axis=1)


def find_roots(problem: Problem, box: Box, *more_starts: Point) -> tuple[Points, Flags]:
    """Return the distinct roots in the box, sorted, and whether each is isolated."""
    check_autonomous(problem)
    equation, start = Equation.in_the_long_run(problem), start_of(problem)
    states = len(start)
    count = int(np.clip(2**21 // states**2, 8, 4093))
    starts = np.vstack([start, 0 * start, *more_starts, scattered(equation.scale, count, box)])
    roots = equation.solve(starts)
    known = np.unique(roots[np.isfinite(roots[:, 0])].astype(np.float32), axis=0)
    mixed = np.random.default_rng(0).permuted(np.resize(known, starts[::2].shape), axis=0)
    roots = np.vstack([roots, equation.solve(mixed)])  # Each state starts from another root's.
    roots = roots[in_box(roots, box)]
    if not len(roots):
        return roots, np.zeros(0, bool)
    distances = np.linalg.norm((roots - start) / equation.scale, axis=1)
    roots = roots[np.argsort(distances, kind="stable")]
    isolated = _isolated(equation, roots)
    # Far out, f may round to zero on a whole region, or lose a constant term. Nothing rests there.
    f, jacobian = equation(roots)
    flat = (jacobian == 0).all(axis=2) & (equation(starts)[0] != 0).any(axis=0)
    reach = np.where(np.abs(f) > 2e-15 * times(jacobian, roots), 1e3, 1e10)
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
    warnings.warn(message, IncompleteWarning, stacklevel=5)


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
        roots = roots[~(close | equation.holds(between(roots, roots[:1])))]
    if len(roots):
        _warn(f"there are over {MOST_ROOTS} equilibria, and some are left out. Give a smaller box.")
    return np.reshape(kept, (-1, len(equation.scale)))


def distinct_members(members: Equation) -> tuple[Equation, Int[np.ndarray, " point"]]:
    """Return one of each group of members that share their roots, and each member's group."""
    names = knobs_of_rates(members.problem, members.knobs)
    follow_all = members.problem.formulas.y0 or not members.plain.all()
    names += [
        name
        for name in members.knobs
        if members.totals.size and (name.field == "y0" or (follow_all and name not in names))
    ]
    firsts, groups = alike([members.knobs[name] for name in names])
    return members.rows(firsts), groups


def _has_faded(equation: Equation, roots: Points, origins: Points) -> Flags:
    """Say where a rate that acts at the origin is 0 all around the root, as e^−x is far out."""
    flat = (equation(roots)[1] == 0).all(axis=2)
    if not flat.any():
        return flat.any(axis=1)
    shift = 1e-3 * scale_of(roots) * np.linspace(1, 2, roots.shape[1])
    for beside in (roots + shift, roots - shift):
        flat &= (equation(beside)[1] == 0).all(axis=2)
    return (flat & (equation(origins)[1] != 0).any(axis=2)).any(axis=1)


def nearest_roots(
    equation: Equation, point: Point, fits: Callable[[Equation, Points], Flags] | None = None
) -> Points:
    """Return each member's root nearest to `point` of those that `fits` allows, or NaN.

    The point may have a row for each member.
    """
    members, states = max(map(len, equation.knobs.values()), default=1), point.shape[-1]

    def best_of(starts: Float[np.ndarray, "start member state"]) -> Points:
        repeated = equation.rows(np.tile(np.arange(members), len(starts)))
        roots = repeated.solve(starts.reshape(-1, states))
        if (rows := np.flatnonzero(np.isfinite(roots[:, 0]))).size:
            origins = np.broadcast_to(point, starts.shape).reshape(-1, states)[rows]
            roots[rows[_has_faded(repeated.rows(rows), roots[rows], origins)]] = np.nan
        if fits and (rows := np.flatnonzero(np.isfinite(roots[:, 0]))).size:
            roots[rows[~fits(repeated.rows(rows), roots[rows])]] = np.nan
        return nearest_of(roots.reshape(starts.shape), point)

    count = int(np.clip(16384 // members, _STARTS, 1024))
    own = np.broadcast_to(point, (1, members, states))
    others = scattered(scale_of(own[0, 0]), count)
    roots = best_of(np.vstack([own, np.repeat(others[:, None], members, axis=1)]))
    # What one member found is a good start for others. Pass it on, for as long as that helps.
    for reach in (5, 47, 431, 17, 149, 3, 29, 2):
        old, shifts = roots, (0, 1, -1, reach, -reach)
        roots = best_of(np.stack([np.roll(old, k, axis=0) for k in shifts]))
        if np.allclose(roots, old, atol=0, equal_nan=True):
            break
    return roots


def check_autonomous(problem: Problem, varied: Collection[Knob] = ()) -> None:
    """Refuse a model that depends on the time."""
    if not is_autonomous(problem, varied):
        raise InputError("the model depends on t, so it has no equilibria. Make t a parameter.")
