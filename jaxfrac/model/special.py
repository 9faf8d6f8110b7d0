"""The Mittag-Leffler function."""

import math

import numpy as np
import pymittagleffler
from scipy.special import rgamma

from jaxfrac.inputs.errors import InputError
from jaxfrac.inputs.shapes import Numbers
from jaxfrac.inputs.values import as_number, is_traced


def mittag_leffler(z: object, alpha: float, beta: float = 1) -> Numbers:
    """Return E_{α,β}(z) = Σ z^k / Γ(αk + β), for a real or complex number or array.

    A real z gives a real result. This is a NumPy function: it cannot be traced.

    Examples:
        >>> print(f"{mittag_leffler(-1, 0.5):.10f}")
        0.4275835762
    """
    if is_traced([z, alpha, beta]):
        raise InputError("mittag_leffler cannot run under jit, vmap or grad. Call it outside.")
    alpha, beta = float(as_number("alpha", alpha)), float(as_number("beta", beta))
    if alpha <= 0:
        raise InputError(f"alpha must be above 0, not {alpha:g}.")
    given = np.asarray(z)
    if given.dtype.kind not in "iufc":
        raise InputError(f"z must be a number or an array of numbers, not {z!r:.60}.")
    points = given.astype(np.complex128).ravel()
    result = np.full_like(points, np.nan)
    with np.errstate(all="ignore"):
        # The library's error is absolute, which leaves no digits in the small values far out.
        far = np.abs(points) ** (1 / alpha) > 50 + 3 * abs(beta)
        near = np.isfinite(points) & ~far
        result[far] = _asymptotic(points[far], alpha, beta)
    if near.any():
        result[near] = pymittagleffler.mittag_leffler(points[near], alpha, beta)
    result[points == np.inf] = np.inf
    result[points == -np.inf] = 0 if alpha < 2 else np.nan
    return (result if given.dtype.kind == "c" else result.real).reshape(given.shape)[()]


def _asymptotic(z: np.ndarray, alpha: float, beta: float) -> np.ndarray:
    """Return the expansion for large |z|: a series in 1/z, and an exponential for each pole."""
    total = np.zeros_like(z)
    for k in range(min(math.ceil((25 + abs(beta)) / alpha), 100_000) if z.size else 0, 0, -1):
        total = (total - rgamma(beta - alpha * k)) / z
    for turn in range(-math.ceil(alpha), math.ceil(alpha) + 1):
        angle = (np.angle(z) + 2 * np.pi * turn) / alpha
        radius = np.minimum(np.abs(z) ** (1 / alpha), 1e300)
        pole = z if alpha == 1 else radius * np.exp(1j * angle)
        term = np.exp(pole + (1 - beta) * (np.log(radius) + 1j * angle) - np.log(alpha))
        half_open = (angle > -np.pi) & (angle <= np.pi)
        total = total + np.where(half_open, term, 0)
    return total
