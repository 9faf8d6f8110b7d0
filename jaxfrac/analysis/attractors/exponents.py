"""Lyapunov exponents and their uncertainty, from the growth of tangents between marks."""

import numpy as np
from jaxtyping import Float, Int

from jaxfrac._common.types import ByMember
from jaxfrac.analysis.attractors.dimension import kaplan_yorke

PARTS = 10  # The uncertainty comes from the averages over this many parts of the run.
_UNEVEN = 30  # With the ends of the parts, enough marks to tell a trend from a swing.
Marks = Int[np.ndarray, " mark"]


def with_uneven_marks(marks: Marks) -> Marks:
    """Return the marks and more between them. Even ones may all meet a cycle at the same phase."""
    shares = (np.arange(_UNEVEN) + np.random.RandomState(0).uniform(size=_UNEVEN)) / _UNEVEN
    more = marks[0] + np.ceil(shares * (marks[-1] - marks[0]))
    return np.sort(np.concatenate([marks, more.astype(marks.dtype)]))


def estimates(
    marks: Marks,
    all_marks: Marks,
    all_logs: Float[np.ndarray, "member mark tangent"],
    strained: ByMember,
    failed_at: ByMember,
) -> list[ByMember]:
    """Return strain, failure, exponents per step, their error, dimension and running estimates.

    `all_logs` has the growth up to each of `all_marks` from the one before. The even `marks` are
    among them, and the first of both ends the transient.
    """
    strained, averaged = strained & (failed_at < 0), marks[1:] - marks[0]
    firsts = np.append(0, np.searchsorted(all_marks, marks[:-1], side="right"))
    with np.errstate(invalid="ignore"):
        logs = np.add.reduceat(all_logs, firsts, axis=1)
    # A tangent can fail on a sound orbit, where f has an infinite slope.
    lost = (np.isnan(logs) | (logs == np.inf)).any(axis=-1)
    first_lost = np.where(lost.any(axis=-1), np.take(marks, lost.argmax(axis=-1)), -1)
    failed_at = np.where(failed_at < 0, first_lost, failed_at).astype(np.int32)
    logs = np.where(failed_at[:, None, None] < 0, logs[:, 1:].swapaxes(1, 2), np.nan).astype(float)
    largest_first = np.argsort(-logs.sum(axis=-1), axis=-1, kind="stable")[..., None]
    logs = np.take_along_axis(logs, largest_first, axis=1)
    per_step = logs.sum(axis=-1) / averaged[-1]
    lengths = np.diff(averaged, prepend=0).reshape(PARTS, -1).sum(axis=-1)
    with np.errstate(invalid="ignore", divide="ignore"):  # An exponent may be −∞.
        blocks = logs.reshape(*logs.shape[:-1], PARTS, -1).sum(axis=-1) / lengths
        error = blocks.std(axis=-1, ddof=1) / np.sqrt(PARTS)
    all_logs = np.take_along_axis(all_logs[:, 1:].swapaxes(1, 2), largest_first, axis=1)
    dimension = kaplan_yorke(per_step, error, all_marks[1:] - marks[0], all_logs)
    dimension = np.where(failed_at < 0, dimension, np.nan)
    return [strained, failed_at, per_step, error, dimension, logs.cumsum(axis=-1) / averaged]
