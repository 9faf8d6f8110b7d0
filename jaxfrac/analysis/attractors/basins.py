"""Group members by the attractor that they are on or bound for, from their outlines."""

import warnings
from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from jaxfrac._common.warnings import IncompleteWarning
from jaxfrac.analysis.attractors.limit_sets import (
    limit_sets,
    may_level_off,
    needs_tangents,
    period_of,
)
from jaxfrac.analysis.equilibria.roots import Flags, alike
from jaxfrac.ensembles import Members
from jaxfrac.observers.saved_steps import Saves
from jaxfrac.problem import Problem

DIVERGED, UNDECIDED = -1, -2
MOST_ATTRACTORS = 20
Halves = Float[np.ndarray, "member half statistic state"]
Outlines = Float[np.ndarray, "member statistic state"]


def _wrap(problem: Problem, grid: Members, halves: Halves, starts: np.ndarray, half: int) -> None:
    """Put each phase that turns in some member on its circle, with its advance as its mean."""
    for state, values in enumerate(np.moveaxis(halves, -1, 0)):
        period = period_of(problem, grid, state)  # It is cut at 0.62 of this, where few rest.
        turns = np.ptp(values, axis=(1, 2)) > period
        if turns.any() or problem.model.states[state] in dict(problem.model.language.angles):
            advance = np.diff(values[turns, :, 1:2], axis=1) / half * (period > 0)
            values -= period * np.floor(values[:, :1, 1:2] / (period or 1) + 0.38)
            values[turns], starts[state] = [0, 0, period] + advance * [0, 1, 0], 0


def _unit(halves: Halves, sizes: np.ndarray, tolerance: float) -> np.ndarray:
    """Return the least differences that count. `sizes` has what else is known of each state."""
    (low, _, _), (_, _, high) = np.quantile(halves, (0.02, 0.98), axis=(0, 1))
    # If all rest at one point, their extent is only what is left of the approach.
    extent = np.max([high - low, 0.1 * sizes, 0.01 * np.abs(high)], axis=0)
    extent = np.maximum(extent, np.where(sizes > 0, 0, 0.01 * extent.max()) + 1e-300)
    return tolerance * extent * np.array([[1], [3], [1]])  # A chaotic orbit's mean settles slowly.


def attractors(
    problem: Problem,
    grid: Members,
    saves: Saves,
    halves: Halves,
    tolerance: float,
    unstable: Callable[[Members], Flags],
) -> tuple[np.ndarray, Outlines]:
    """Return each member's basin, and each attractor's outline.

    `unstable` runs some members again, and says whether a small disturbance of each grows.
    """
    starts = np.array([np.ptp(x) for x in grid.by_state(problem, "y0")])
    sound = np.flatnonzero(np.isfinite(halves).all(axis=(1, 2, 3)))
    basin, halves = np.full(len(halves), DIVERGED, np.int32), halves[sound]
    if not sound.size:
        return basin, halves[:, 0]
    _wrap(problem, grid, halves, starts, saves.size // 2)
    early, late = np.abs(halves).max(axis=(2, 3)).T
    escaping = (late > 1.2 * early) & (late > 1e3 * max(*starts, *np.abs(problem.y0), 1))
    unit = _unit(halves[~escaping | escaping.all()], starts, tolerance)
    aging = saves.size / (2 * saves.last - saves.size)  # From half to half, t grows by this share.
    fall = aging * (problem.order.min() if problem.scheme.memory else 1)  # And t^−order falls.
    # A member that swings is on an extended attractor. A calm one may be bound for a point.
    width = np.ptp(halves, axis=(1, 2)) / unit[0]
    overlap = (halves[:, :, 2].min(axis=1) - halves[:, :, 0].max(axis=1)) / unit[0]
    swinging = ((overlap > width / 2) & (width > 1e-3)).any(axis=1)
    calm = ((overlap <= 0) | (width <= 1)).all(axis=1)
    y, roots, sides = halves[calm, 1, 1], np.full(width.shape, np.nan), np.zeros(len(calm))
    cells = np.hstack([np.round(8 * y / unit[0]), np.sign(y) * (np.frexp(y)[1] // 2 + 0.5)])
    first, cell = alike([*cells.T])  # Neighbours share a destination.
    found = limit_sets(problem, grid.part(sound[calm][first]), y[first], saves.last)
    roots[calm], sides[calm] = (x[cell] for x in found)
    if (open_cells := found[1] == 0).any() and needs_tangents(problem, grid):
        # The member of each cell that moves least has been there longest, and speaks for it.
        by_motion = np.argsort(width[calm].max(axis=1), kind="stable")
        stillest = by_motion[np.unique(cell[by_motion], return_index=True)[1]]
        grows = np.zeros(len(first), bool)
        grows[open_cells] = unstable(grid.part(sound[calm][stillest[open_cells]]))
        sides[calm] = np.where(grows[cell], 1, sides[calm])
    before, gap = (np.abs(halves - roots[:, None, None]) / unit[0]).max(axis=(2, 3)).T
    closing, repels = gap < before * (1 - fall / 4), sides > 0
    resting = ~repels & (closing | (gap < 1))
    halves[resting] = roots[resting, None, None]
    # The rest of a power law. Between swings, noise in the extremes must not be stretched far.
    ahead = np.diff(halves, axis=1)[:, 0] / np.maximum(fall, 0.01 * swinging)[:, None, None]
    ahead[:, 1] = ahead[:, ::2].mean(axis=1)
    paces = (np.ptp(halves, axis=2) / unit[0]).sum(axis=2)
    slowing = np.isnan(gap) & (paces[:, 1] * (1 + aging) < paces[:, 0])
    adrift = ~swinging & ~slowing & (np.abs(ahead) > unit).any(axis=(1, 2))
    adrift |= ~swinging & (gap >= 1)  # It hardly moves, but is far from where it would rest.
    basin[sound[resting | ~escaping]] = UNDECIDED
    growing, far = sound[escaping], halves[escaping, 1, 1]
    basin[growing[may_level_off(problem, grid.part(growing), far)]] = UNDECIDED
    if not (kept := resting | ~(escaping | adrift | (repels & (closing | ~swinging)))).any():
        return basin, halves[:0, 0]
    known = np.abs(roots[resting]).max(axis=0, initial=0) * (resting[kept].all() | (starts == 0))
    unit = _unit(halves[kept], np.where(known, 0.1 * known, starts), tolerance)
    # Isolated roots are known exactly, so 0 and 1000 stay apart beside 10⁹.
    marks = 100 * np.arcsinh(1e9 * halves[kept, 1, 1] / unit[0])
    marks *= (resting & (sides < 0))[kept].all()
    basin[sound[kept]], outlines = _grouped(halves[kept] / unit, ahead[kept] / unit, marks)
    return basin, outlines * unit


def _grouped(halves: Halves, ahead: Outlines, marks: np.ndarray) -> tuple[np.ndarray, Outlines]:
    """Group the outlines as they are or as they will be, whichever gives fewer attractors."""
    now = np.stack([halves[:, :, 0].min(1), halves[:, :, 1].mean(1), halves[:, :, 2].max(1)], 1)
    settled = (np.ptp(halves, axis=1) <= 1).all(axis=(1, 2))
    drift = np.abs(ahead[:, ::2]).min(axis=1).sum(axis=1) / (1 + np.ptp(now, axis=1).sum(axis=1))
    futures = (now + k * ahead for k in (0, 1, 0.5, 1.5))
    options = [(_linked(np.hstack([x, marks[:, None]]), settled), x) for x in futures]
    groups, places = min(options, key=lambda option: option[0].max())
    counts = np.bincount(groups[groups >= 0])
    if len(counts) > MOST_ATTRACTORS:
        warnings.warn(
            f"there seem to be {len(counts):,} attractors, and all but {MOST_ATTRACTORS} count as "
            "undecided. Raise transient, keep or tolerance.",
            IncompleteWarning,
            stacklevel=5,
        )
    basin, outlines = np.full(len(now), UNDECIDED), list[np.ndarray]()
    for group in np.argsort(-counts, kind="stable")[:MOST_ATTRACTORS]:
        part = groups == group
        agreed = part.sum() > 1 and places[part].std(axis=0).max() < 0.5
        if agreed or drift[part].min() < 0.1:
            still = part & ~ahead.any(axis=(1, 2))
            basin[part] = len(outlines)
            outlines.append(np.median(places[still if still.any() else part], axis=0))
    return basin, np.reshape(outlines, (-1, *now.shape[1:]))


def _linked(outlines: Outlines, settled: np.ndarray) -> np.ndarray:
    """Number the chains of settled points less than 1 apart. Others join one near by, or get −1."""
    from scipy.sparse import coo_array, csgraph  # Slow to import.
    from scipy.spatial import KDTree

    points = outlines.reshape(len(outlines), -1)
    if not settled.any():
        return np.full(len(points), -1)
    cells = points[settled][np.unique(np.round(2 * points[settled]), True, axis=0)[1]]
    tree = KDTree(cells)
    pairs = tree.query_pairs(1, p=np.inf, output_type="ndarray")
    links = coo_array((np.ones(len(pairs)), pairs.T), shape=(len(cells),) * 2)
    groups = csgraph.connected_components(links, directed=False)[1]
    distances, nearest = tree.query(points, p=np.inf)
    return np.where(distances <= 2, groups[nearest], -1)
