"""The Mittag-Leffler function."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfrac._common.errors import InputError
from jaxfrac._common.types import Numbers, Scalar
from jaxfrac._common.values import as_number, is_traced

_HIGHEST_ALPHA = 4
_SPACING, _NODES = 0.15, 27  # of the trapezoid rule along half of the contour


def mittag_leffler(z: object, alpha: float, beta: float = 1) -> Numbers:
    """Return E_{α,β}(z) = Σ z^k / Γ(αk + β), for a real or complex number or array.

    A real z gives a real result. Under `jit`, `vmap` or `grad`, and so in a model, z must be real
    and α at most 4.

    Examples:
        >>> print(f"{mittag_leffler(-1, 0.5):.10f}")
        0.4275835762
    """
    if is_traced([z, alpha, beta]):
        return real_mittag_leffler(z, alpha, beta)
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
        small = np.abs(points) ** (1 / alpha) <= max(0.5, 0.8 * beta)
        near = np.isfinite(points) & ~far & ~small
        result[small] = _series(points[small], alpha, beta)
        result[far] = _asymptotic(points[far], alpha, beta)
    if near.any():
        result[near] = _by_contour(points[near], alpha, beta)
    result[points == np.inf] = np.inf
    result[points == -np.inf] = 0 if alpha < 2 else np.nan
    return (result if given.dtype.kind == "c" else result.real).reshape(given.shape)[()]


def _series(z: np.ndarray, alpha: float, beta: float) -> np.ndarray:
    """Return the defining sum, for a z so small that its terms fall from the first."""
    from scipy.special import rgamma  # Slow to import.

    total, count = np.zeros_like(z), math.ceil((30 + 10 * abs(beta) ** 0.5) / alpha)
    for k in range(min(count, 100_000) if z.size else 0, -1, -1):
        total = total * z + rgamma(alpha * k + beta)
    return total


def _by_contour(z: np.ndarray, alpha: float, beta: float) -> np.ndarray:
    """Return the library's values. It loses its digits for a large β, and is wrong at α = 3."""
    import pymittagleffler
    from scipy.special import rgamma

    lower = max(math.ceil((beta - 4) / alpha), 0)
    total = pymittagleffler.mittag_leffler(z, alpha + 5e-16 * (alpha == 3), beta - lower * alpha)
    for k in range(lower, 0, -1):
        total = (total - rgamma(beta - k * alpha)) / z
    return total


def _asymptotic(z: np.ndarray, alpha: float, beta: float) -> np.ndarray:
    """Return the expansion for large |z|: a series in 1/z, and an exponential for each pole."""
    from scipy.special import rgamma  # Slow to import.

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


def real_mittag_leffler(z: Numbers, alpha: Numbers, beta: Numbers = 1.0) -> Array:
    """Return E_{α,β}(z) in JAX, differentiable in all three. It is NaN for α beyond (0, 4]."""
    if any(map(jnp.iscomplexobj, (z, alpha, beta))):
        raise InputError("in a model, or under jit, vmap or grad, mittag_leffler takes a real z.")
    if not is_traced(alpha) and not np.all((np.asarray(alpha) > 0) & (alpha <= _HIGHEST_ALPHA)):
        raise InputError(f"mittag_leffler: alpha must lie in (0, {_HIGHEST_ALPHA}], not {alpha}.")
    wide = (jnp.asarray(x, float) for x in (z, alpha, beta))
    return jnp.vectorize(_mittag_leffler)(*wide).astype(jnp.result_type(z, alpha, beta, float))


@jax.jit
def _mittag_leffler(z: Scalar, alpha: Scalar, beta: Scalar) -> Scalar:
    """Invert the Laplace transform s^(α−β)/(s^α − z) on the parabola s = μ(1 + iu)².

    The parabola is that of Weideman and Trefethen. It stays where it is whatever z is, since the
    error that a pole causes in the trapezoid rule is known. Of two sets of nodes, that is used
    which keeps clear of the poles. Complex numbers are written out, which a fused kernel needs.
    """
    mu = lax.stop_gradient(jnp.maximum(beta, 3))
    h = _SPACING * jnp.sqrt(3 / mu)
    # The poles lie at |z|^(1/α)·exp(±iθ), and at w = 1 + iu on the parabola's plane.
    turns = (z < 0) + jnp.array([0.0, 2.0])
    log_size = jnp.log(jnp.where(z == 0, 1, jnp.abs(z))) / alpha
    log_size, theta = (
        jnp.minimum(log_size, 0.4 * np.log(jnp.finfo(z.dtype).max)),
        turns * np.pi / alpha,
    )
    w = jnp.exp(log_size / 2) / jnp.sqrt(mu) * jnp.stack([jnp.cos(theta / 2), jnp.sin(theta / 2)])
    counts = (z != 0) & (turns < alpha) & (w[0] > _SPACING)  # or else it is lost in rounding
    depth, phase = 2 * np.pi / h * (w[0] - 1), 2 * np.pi / h * w[1]
    nearness = jnp.where(counts, jnp.exp(-jnp.abs(depth)) * jnp.cos(phase), 0)
    halfway = nearness.max() > -nearness.min()

    # Each residue counts by 1/(1 − exp(−depth − i·phase)): fully, if it is well outside.
    inside, sign = depth < 0, jnp.where(halfway, -1, 1)
    small = sign * jnp.exp(jnp.where(inside, depth, -depth))
    re, im = 1 - small * jnp.cos(phase), jnp.where(inside, -small, small) * jnp.sin(phase)
    growth = (
        jnp.exp(log_size) * jnp.cos(theta) + (1 - beta) * log_size + jnp.where(inside, depth, 0)
    )
    turn = jnp.exp(log_size) * jnp.sin(theta) + (1 - beta) * theta + jnp.where(inside, phase, 0)
    size = jnp.exp(jnp.where(counts, growth, 0)) * jnp.where(inside, -sign, 1) / (re**2 + im**2)
    poles = jnp.where(turns == 0, 1, 2) / alpha * size * (re * jnp.cos(turn) + im * jnp.sin(turn))

    u = h * (np.arange(_NODES) + np.array([[0], [0.5]]))
    log_s, angle = jnp.log(mu) + jnp.log1p(u**2), 2 * jnp.arctan(u)
    power = jnp.exp(alpha * log_s) * jnp.stack([jnp.cos(alpha * angle), jnp.sin(alpha * angle)])
    weight = jnp.exp(mu * (1 - u**2) + (alpha - beta + 0.5) * log_s) * jnp.where(u == 0, 1, 2)
    angle = 2 * mu * u + (alpha - beta + 0.5) * angle
    table = jnp.concatenate([weight * jnp.stack([jnp.cos(angle), jnp.sin(angle)]), power])
    a, b, c, d = jnp.where(halfway, table[:, 1], table[:, 0])
    unit = lax.stop_gradient(1 / jnp.maximum(jnp.abs(z), 1))
    c, d = (c - z) * unit, d * unit
    contour = h / np.pi * jnp.sqrt(mu) * unit * ((a * c + b * d) / (c**2 + d**2)).sum()

    value = contour + jnp.where(counts, poles, 0).sum()
    # Only the exponential falls below the rounding of the sum.
    exact = lax.stop_gradient(jnp.exp(z)) + (value - lax.stop_gradient(value))
    value = jnp.where((alpha == 1) & (beta == 1) & (z < 0), exact, value)
    return jnp.where((alpha > 0) & (alpha <= _HIGHEST_ALPHA), value, jnp.nan)
