"""Lyapunov exponents and their uncertainty, from the growth of tangents between marks."""

import numpy as np
from jaxtyping import Float, Int

from jaxfrac.inputs.shapes import ByMember

PARTS = 10  # The uncertainty comes from the averages over this many parts of the run.


def estimates(
    marks: Int[np.ndarray, " mark"],
    logs: Float[np.ndarray, "member mark tangent"],
    strained: ByMember,
    failed_at: ByMember,
) -> list[ByMember]:
    """Return strain, failure, exponents per step, their error, dimension and running estimates."""
    strained, averaged = strained & (failed_at < 0), marks[1:] - marks[0]
    # A tangent can fail on a sound orbit, where f has an infinite slope.
    lost = (np.isnan(logs) | (logs == np.inf)).any(axis=-1)
    first_lost = np.where(lost.any(axis=-1), np.take(marks, lost.argmax(axis=-1)), -1)
    failed_at = np.where(failed_at < 0, first_lost, failed_at).astype(np.int32)
    logs = np.where(failed_at[:, None, None] < 0, logs[:, 1:].swapaxes(1, 2), np.nan).astype(float)
    largest_first = np.argsort(-logs.sum(axis=-1), axis=-1, kind="stable")
    logs = np.take_along_axis(logs, largest_first[..., None], axis=1)
    per_step = logs.sum(axis=-1) / averaged[-1]
    lengths = np.diff(averaged, prepend=0).reshape(PARTS, -1).sum(axis=-1)
    with np.errstate(invalid="ignore", divide="ignore"):  # An exponent may be −∞.
        blocks = logs.reshape(*logs.shape[:-1], PARTS, -1).sum(axis=-1) / lengths
        error = blocks.std(axis=-1, ddof=1) / np.sqrt(PARTS)
        found = [strained, failed_at, per_step, error, _kaplan_yorke(per_step)]
    return [*found, logs.cumsum(axis=-1) / averaged]


def _kaplan_yorke(exponents: Float[np.ndarray, "member tangent"]) -> ByMember:
    """Return k + (λ_1 + ... + λ_k)/|λ_{k+1}|, for the last k at which that sum is not negative."""
    count = exponents.shape[-1]
    expanding = exponents.cumsum(axis=-1) >= 0
    k = expanding.sum(axis=-1)
    following = np.take_along_axis(exponents, np.minimum(k, count - 1)[..., None], axis=-1)[..., 0]
    dimension = k + np.where(expanding, exponents, 0).sum(axis=-1) / np.abs(following)
    return np.where(k < count, dimension, count)
