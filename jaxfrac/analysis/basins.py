"""Basins of attraction over a grid of starting values."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array

from jaxfrac.batch.datasets import check_names, dataset
from jaxfrac.batch.ensemble import saves_after
from jaxfrac.batch.jobs import sweeping_job
from jaxfrac.batch.members import read_members
from jaxfrac.batch.running import run_members
from jaxfrac.batch.work import Work
from jaxfrac.driver import Saves, record
from jaxfrac.errors import InputError
from jaxfrac.limits import check_output
from jaxfrac.problem import Problem, checked
from jaxfrac.values import as_number

DIVERGED, UNDECIDED = -1, -2
MOST_ATTRACTORS = 20
_STATISTICS = ("_low", "", "_high")


@sweeping_job
def basins(
    problem: Problem,
    sweep: Mapping[str, Any] | None = None,
    *,
    members: Mapping[str, Any] | None = None,
    transient: int,
    keep: int,
    tolerance: float = 0.03,
) -> Callable[[], xr.Dataset]:
    """Group starting values by the attractor on which they are in the `keep` steps.

    An attractor is known by each state's least, mean and greatest value, so `keep` should span
    it several times. Members are joined if these differ by less than `tolerance`, as a share of
    the extent of all attractors.

    Returns:
        Over the sweep: `basin`, the number of the attractor, or −1 if the run diverged and −2 if it
        has not settled; `ok` and `failed_at`. Over `attractor`, largest first: its `share` of the
        members, and for each state x its mean `x` with `x_low` and `x_high`.

    Examples:
        >>> import jaxfrac as jf
        >>> wells = jf.Problem(jf.Model.from_equations({"x": "x - x^3"}), [0], dt=0.1)
        >>> found = basins(wells, {"y0.x": [-2, 0.1, 1, 2]}, transient=300, keep=20)
        >>> found.x.values.round(3), found.share.values
        (array([ 1., -1.]), array([0.75, 0.25]))
    """
    grid, states = read_members(checked(problem), sweep, members), problem.model.states
    others = [knob for knob in grid.knobs if not knob.startswith(("y0.", "dy0."))]
    if others or not grid.knobs:
        raise InputError(
            f'basins sweeps starting values alone, such as "y0.{states[0]}"'
            + (f", but {others[0]} moves the attractors. Fix it." if others else ".")
        )
    check_names(states, ["basin", "attractor", "share"])
    check_names(states, [x + ending for x in states for ending in ("_low", "_high")])
    saves = saves_after(problem, transient, keep, 2)
    if not 0 < as_number("tolerance", tolerance) < 1:
        raise InputError(f"tolerance is a share, so it must lie in (0, 1), not {tolerance}.")
    check_output(grid.size * len(states) * 200, "Sweep fewer values")
    work = Work("basins", _outline, saves, output=saves.size * len(states))

    def run() -> xr.Dataset:
        halves, failed_at = run_members(problem, grid, work)
        starts = np.array([np.ptp(grid.spread(problem, f"y0.{x}")) for x in states])
        basin, outlines = _grouped(halves.reshape(grid.size, 2, 3, -1), starts, float(tolerance))
        arguments = {"transient": saves.first - 1, "keep": saves.size, "tolerance": tolerance}
        variables = {"basin": ((), basin.reshape(grid.shape))}
        coords = {"attractor": np.arange(len(outlines))}
        found = {"share": np.bincount(basin[basin >= 0], minlength=len(outlines)) / grid.size}
        for i, state in enumerate(states):
            found |= {state + end: outlines[:, k, i] for k, end in enumerate(_STATISTICS)}
        data = dataset("basins", problem, grid, arguments, variables, failed_at, coords)
        return data.assign({name: ("attractor", values) for name, values in found.items()})

    return run


def _outline(problem: Problem, saves: Saves) -> tuple[Array, Array]:
    """Return the least, mean and greatest values of each half: (half, statistic, state)."""
    ys, failed_at = record(problem, saves)
    halves = ys[saves.size % 2 :].reshape(2, -1, ys.shape[1])
    return jnp.stack([halves.min(axis=1), halves.mean(axis=1), halves.max(axis=1)], 1), failed_at


def _grouped(halves: np.ndarray, starts: np.ndarray, tolerance: float) -> tuple[Any, Any]:
    """Return each member's basin, and each attractor's outline."""
    sizes = np.abs(halves).max(axis=(2, 3))
    escaping = (sizes[:, 1] > 1.2 * sizes[:, 0]) & (sizes[:, 1] > 1e3 * max(starts.max(), 1))
    sound = np.flatnonzero(np.isfinite(sizes).all(axis=1) & ~escaping)
    basin, halves = np.full(len(halves), DIVERGED, np.int32), halves[sound].astype(float)
    if not sound.size:
        return basin, halves[:, 0]
    whole = np.stack([halves[:, :, 0].min(1), halves[:, :, 1].mean(1), halves[:, :, 2].max(1)], 1)
    low, high = np.quantile(whole[:, 0], 0.02, axis=0), np.quantile(whole[:, 2], 0.98, axis=0)
    # If all rest at one point, their extent is only what is left of the approach.
    extent = np.max([high - low, 0.1 * starts, 0.01 * np.abs(high)], axis=0)
    extent = np.maximum(extent, np.where(starts > 0, 0, 0.01 * extent.max()) + 1e-300)
    unit = tolerance * extent * np.array([[1], [3], [1]])  # A chaotic orbit's mean settles slowly.
    settled = (np.abs(halves[:, 0] - halves[:, 1]) <= unit).all(axis=(1, 2))
    groups = _linked((whole / unit).reshape(len(whole), -1), settled)
    counts = np.bincount(groups[groups >= 0])
    kept = np.argsort(-counts, kind="stable")[:MOST_ATTRACTORS]
    if len(counts) > len(kept):
        warnings.warn(
            f"there seem to be {len(counts):,} attractors, and all but {len(kept)} count as "
            "undecided. Raise transient, keep or tolerance.",
            stacklevel=4,
        )
    basin[sound] = UNDECIDED
    for number, group in enumerate(kept):
        basin[sound[groups == group]] = number
    outlines = [np.median(whole[groups == group], axis=0) for group in kept]
    return basin, np.reshape(outlines, (len(kept), *whole.shape[1:]))


def _linked(points: np.ndarray, settled: np.ndarray) -> np.ndarray:
    """Number the chains of settled points less than 1 apart. Others join one near by, or get −1."""
    from scipy.sparse import coo_array, csgraph  # Slow to import.
    from scipy.spatial import KDTree

    if not settled.any():
        return np.full(len(points), -1)
    cells = points[settled][np.unique(np.round(2 * points[settled]), True, axis=0)[1]]
    tree = KDTree(cells)
    pairs = tree.query_pairs(1, p=np.inf, output_type="ndarray")
    links = coo_array((np.ones(len(pairs)), pairs.T), shape=(len(cells),) * 2)
    groups = csgraph.connected_components(links, directed=False)[1]
    distances, nearest = tree.query(points, p=np.inf)
    return np.where(distances <= 2, groups[nearest], -1)
