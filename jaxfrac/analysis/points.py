"""Which points of a run a bifurcation diagram shows. These work on a tile, in NumPy."""

import numpy as np


def _packed(found: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Move the `values` at the places `found` (member, step, state) to the front, and pad."""
    member, state, _ = np.nonzero(found.transpose(0, 2, 1))
    counts = found.sum(axis=1).ravel()
    packed = np.full((len(found), max(counts.max(), 1), found.shape[2]), np.nan, values.dtype)
    rank = np.arange(len(member)) - np.repeat(np.cumsum(counts) - counts, counts)
    packed[member, rank, state] = values
    return packed


def _at(found: np.ndarray, array: np.ndarray) -> np.ndarray:
    return array.transpose(0, 2, 1)[found.transpose(0, 2, 1)]


def peaks(runs: np.ndarray, interpolate: bool) -> np.ndarray:
    """Return each state's local maxima, or its last value if it has none."""
    sides = runs[:, :-2], runs[:, 1:-1], runs[:, 2:]
    found = (sides[1] > sides[0]) & (sides[1] >= sides[2])
    before, top, after = (_at(found, side) for side in sides)
    if interpolate:  # The vertex of the parabola through the three points.
        with np.errstate(over="ignore", invalid="ignore"):
            rise, fall = top - before, top - after
            top = top + np.nan_to_num((rise - fall) / (rise + fall) * (rise - fall) / 8)
    packed = _packed(found, top)
    packed[:, 0] = np.where(found.any(axis=1), packed[:, 0], runs[:, -1])
    return packed
