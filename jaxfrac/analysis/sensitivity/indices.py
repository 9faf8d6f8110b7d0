"""Designs for a global sensitivity analysis, and its indices with their 95% intervals."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

Design = Float[np.ndarray, "copy sample knob"]  # in the unit cube
Outcomes = Float[np.ndarray, "copy sample time"]
_Z = 1.959963984540054


class Index(NamedTuple):
    """Each is by knob and time."""

    value: np.ndarray
    low: np.ndarray
    high: np.ndarray


def design(method: str, samples: int, knobs: int, seed: int) -> Design:
    """Return a Latin hypercube; or Saltelli's A, B, and A with each column in turn from B."""
    from scipy.stats import qmc  # It takes a second to import.

    if method == "prcc":
        return qmc.LatinHypercube(knobs, seed=seed).random(samples)[None]
    a, b = np.hsplit(qmc.Sobol(2 * knobs, seed=seed, bits=52).random(samples), 2)
    return np.stack([a, b, *(np.where(own, b, a) for own in np.eye(knobs, dtype=bool))])


def _centred(outcomes: Outcomes) -> Outcomes:
    return (outcomes - outcomes[:2].mean(axis=(0, 1))) / np.ptp(outcomes, axis=(0, 1))


@np.errstate(all="ignore")
def sobol(outcomes: Outcomes) -> dict[str, Index]:
    """Return the estimates of Saltelli and others (2010).

    Each is a ratio of two means, so the delta method gives its interval. That is the bootstrap's in
    the limit, and costs one pass over the samples in place of a thousand.
    """
    from scipy.stats import sobol_indices

    samples = outcomes.shape[1]
    f = _centred(outcomes).swapaxes(1, 2)
    size = 1 << (samples - 1).bit_length()  # SciPy asks for a power of two. Failures leave fewer.
    whole = f[..., np.linspace(0, samples - 1, size).round().astype(int)]
    spare = whole[[*range(2, len(f)), 0]]  # With one knob and one time, SciPy would fail.
    found = sobol_indices(func={"f_A": whole[0], "f_B": whole[1], "f_AB": spare}, n=size)
    variance, change, indices = (f[0] ** 2 + f[1] ** 2) / 2, f[2:] - f[0], {}
    for name, value, terms in (
        ("first", found.first_order, f[1] * change),
        ("total", found.total_order, change**2 / 2),
    ):
        value = np.reshape(value, spare.shape[1::-1]).T[:-1]
        influence = (terms - value[..., None] * variance) / variance.mean(axis=1, keepdims=True)
        half = _Z * influence.std(axis=2, ddof=1) / np.sqrt(samples)
        indices[name] = Index(value, value - half, value + half)
    return indices


@np.errstate(all="ignore")
def has_outlier(outcomes: Outcomes) -> Bool[np.ndarray, " time"]:
    """Say where one run holds over a fifth of the variance, and far more than its share."""
    squares = _centred(outcomes) ** 2
    return squares.max(axis=(0, 1)) > max(0.2 * outcomes.shape[1], 30) * squares[:2].mean(
        axis=(0, 1)
    )


@np.errstate(all="ignore")
def prcc(inputs: Design, outcomes: Outcomes) -> dict[str, Index]:
    """Return the correlation of each knob's ranks with the outcome's, less what the others explain.

    Its interval is Fisher's.
    """
    from scipy.stats import rankdata

    x, y = (rankdata(own[0], axis=0) - (own.shape[1] + 1) / 2 for own in (inputs, outcomes))
    inverse = np.linalg.inv(x.T @ x)
    slopes = inverse @ x.T @ y
    left = ((y - x @ slopes) ** 2).sum(axis=0) + 1e-15 * (y**2).sum(axis=0)
    z = np.arcsinh(slopes / np.sqrt(left * np.diag(inverse)[:, None]))
    half = _Z / np.sqrt(len(x) - x.shape[1] - 2)
    return {"prcc": Index(np.tanh(z), np.tanh(z - half), np.tanh(z + half))}
