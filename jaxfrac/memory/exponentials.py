"""Weights as sums of exponentials, w(lag) ≈ Σ c_k exp(−λ_k (lag − 1)).

The rates λ depend only on the length of the run. The least-squares solution is then a constant
linear map from exact weights to the c_k, which serves every scheme and order, traced or not.
"""

import functools
from typing import NamedTuple

import numpy as np


class Basis(NamedTuple):
    """The rates, and the map c = (w(lags) @ project) @ expand.

    The two factors must be applied one after the other: their product loses digits.
    """

    rates: np.ndarray
    lags: np.ndarray
    project: np.ndarray
    expand: np.ndarray


def basis_for(steps: int, double: bool = True) -> Basis:
    """Return a basis for lags up to `steps`, for weights known in double or single precision."""
    return _basis(max(64, 1 << (steps - 1).bit_length()), double)


@functools.cache
def _basis(longest: int, double: bool) -> Basis:
    lowest, spacing, cut = (-2.6, 0.35, 1e-14) if double else (-2.0, 0.55, 1e-6)
    x = np.arange(lowest, np.log(10 * longest) + spacing, spacing)
    rates = np.concatenate([[0], np.exp(x - np.exp(-x)) / longest])
    lags = np.unique(np.round(np.geomspace(1, longest, 400)))
    row_scale = np.sqrt(lags)[:, None]
    design = row_scale * np.exp(-np.outer(lags - 1, rates))
    column_scale = np.linalg.norm(design, axis=0)
    u, s, vt = np.linalg.svd(design / column_scale, full_matrices=False)
    kept = s > cut * s[0]
    return Basis(rates, lags, row_scale * u[:, kept], vt[kept] / s[kept, None] / column_scale)
