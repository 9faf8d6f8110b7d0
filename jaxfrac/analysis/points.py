"""Which points of a run a bifurcation diagram shows. These work on a tile, in NumPy."""

from typing import Any

import numpy as np


def _packed(rows: np.ndarray, count: int, values: np.ndarray) -> np.ndarray:
    """Return `values` in `count` rows, padded with NaN. `rows` gives the row of each, sorted."""
    lengths = np.bincount(rows, minlength=count)
    packed = np.full((count, max(lengths.max(), 1), *values.shape[1:]), np.nan, values.dtype)
    packed[rows, np.arange(len(rows)) - (np.cumsum(lengths) - lengths)[rows]] = values
    return packed


def peaks(runs: np.ndarray, interpolate: bool) -> np.ndarray:
    """Return each state's local maxima, or its last value if it has none."""
    series = runs.transpose(0, 2, 1).reshape(-1, runs.shape[1])
    found = (series[:, 1:-1] > series[:, :-2]) & (series[:, 1:-1] >= series[:, 2:])
    rows, places = np.nonzero(found)
    before, top, after = (series[rows, places + k] for k in range(3))
    if interpolate:  # The vertex of the parabola through the three points.
        with np.errstate(over="ignore", invalid="ignore"):
            rise, fall = top - before, top - after
            top = top + np.nan_to_num((rise - fall) / (rise + fall) * (rise - fall) / 8)
    packed = _packed(rows, len(series), top)
    packed[:, 0] = np.where(found.any(axis=1), packed[:, 0], series[:, -1])
    return packed.reshape(len(runs), runs.shape[2], -1).transpose(0, 2, 1)


def crossings(runs: np.ndarray, heights: np.ndarray, interpolate: bool) -> np.ndarray:
    """Return the points (member, crossing, state) at which `heights` rises through zero."""
    rows, places = np.nonzero((heights[:, 1:-2] < 0) & (heights[:, 2:-1] >= 0))
    around = rows[:, None], places[:, None] + np.arange(4)
    if not interpolate:
        return _packed(rows, len(runs), runs[around][:, 2])
    near = heights[around]
    with np.errstate(all="ignore"):  # Newton's method on the cubic through the four points.
        slope = near[:, 2] - near[:, 1]
        x = -near[:, 1] / slope
        for _ in range(6):
            x = np.clip(x - np.nan_to_num((cubic_weights(x) * near.T).sum(axis=0) / slope), 0, 1)
        points = (np.transpose(cubic_weights(x))[..., None] * runs[around]).sum(axis=1)
    return _packed(rows, len(runs), points.astype(runs.dtype))


def cubic_weights(x: Any) -> list[Any]:
    """Return Lagrange's weights at `x` for the nodes −1, 0, 1 and 2."""
    a, c, d = x + 1, x - 1, x - 2
    return [-x * c * d / 6, a * c * d / 2, -a * x * d / 2, a * x * c / 6]
