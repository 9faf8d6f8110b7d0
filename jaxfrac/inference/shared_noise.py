"""Noise that observations made at one time have in common: its test, and the variance under it."""

from dataclasses import fields, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import betainc, chdtrc, chdtri, fdtrc

from jaxfrac.inference.noise_models import ByCell, Columns, Labels, Residuals

_SAME_TIME = 1e-6  # Times that differ by less than this share differ by rounding.
_FEWEST_PAIRS = 4  # of values, for a correlation
_MOST_SERIES = 200  # Beyond it the pairs are too many, and the analysis of variance must do.
_FULL_LEVERAGE = 1 - 1e-6


def occasions(t: ByCell) -> Labels:
    """Number the distinct times, and return each cell's number."""
    times, labels = np.unique(t, return_inverse=True)
    apart = np.diff(times) > _SAME_TIME * np.minimum(np.abs(times[1:]), np.ptp(times))
    return np.append(0, apart.cumsum())[labels]


def replicates_apart(residuals: Residuals) -> Residuals:
    """Make a series of each series' first replicates, another of its second ones, and so on."""
    cells = np.arange(len(residuals.t))
    repeats = residuals.follows & (np.diff(occasions(residuals.t), prepend=-1) == 0)
    if not repeats.any():
        return residuals
    replicate = cells - np.maximum.accumulate(np.where(repeats, 0, cells))
    apart = replace(
        residuals,
        series=_crossed(residuals.series, replicate),
        subject=_crossed(residuals.subject, replicate),
    )
    order = np.argsort(apart.series, kind="stable")
    return Residuals(*(getattr(apart, field.name)[order] for field in fields(apart)))


def means_by_time(residuals: Residuals) -> Residuals:
    """Pool each column's cells at one time, so that independent residuals keep their variance."""
    groups = _crossed(residuals.column, occasions(residuals.t))
    first, sizes = np.unique(groups, return_index=True, return_counts=True)[1:]

    def mean(values: ByCell) -> ByCell:
        return np.bincount(groups, values) / sizes

    return Residuals(
        value=np.sqrt(sizes) * mean(residuals.value),
        weight=np.sqrt(sizes) * mean(residuals.weight),
        design=np.column_stack([np.sqrt(sizes) * mean(x) for x in residuals.design.T]),
        fitted=mean(residuals.fitted),
        observed=mean(residuals.observed),
        t=residuals.t[first],
        column=residuals.column[first],
        series=residuals.column[first],
        subject=np.zeros_like(first),
    )


def _crossed(first: Labels, second: Labels) -> Labels:
    """Number the pairs of labels that occur."""
    return np.unique(first * (second.max() + 1) + second, return_inverse=True)[1]


class Sharing(NamedTuple):
    """The evidence that cells at one time are correlated.

    Attributes:
        p_value: That of their independence.
        redundancy: How many cells say as much of the noise as one independent cell would. It is
            the mean of Σ_j ρ_ij², over the cells j at the time of the cell i.
    """

    p_value: float
    redundancy: float


def sharing(residuals: Residuals, errors: ByCell) -> Sharing:
    """Test standardised `errors` for correlation at one time. Replicates must be apart.

    An analysis of variance by time finds an error that is common to all cells, or to a column's.
    The correlations of pairs find those of either sign, between columns or between any series.
    The distinct tests are combined by Bonferroni's rule.
    """
    time = occasions(residuals.t)
    tests = {
        _common_error(errors, time),
        _common_error(errors, _crossed(time, residuals.column)),
        _pairwise(errors, _crossed(time, residuals.subject), residuals.column),
        _pairwise(errors, time, residuals.series),
    }
    made = [test for test in tests if test is not None]
    if not made:
        return Sharing(1.0, 1.0)
    least = min(test.p_value for test in made)
    return Sharing(min(len(made) * least, 1.0), max(test.redundancy for test in made))


def _common_error(errors: ByCell, groups: Labels) -> Sharing | None:
    """Compare the variance between the groups with that within them, by F."""
    several = np.bincount(groups)[groups] > 1
    if not several.any():
        return None
    errors, groups = errors[several], np.unique(groups[several], return_inverse=True)[1]
    sizes = np.bincount(groups)
    means, freedom = np.bincount(groups, errors) / sizes, len(errors) - len(sizes)
    between = sizes @ means**2 / len(sizes)
    within = ((errors - means[groups]) ** 2).sum() / freedom
    if between == 0:
        return None
    ratio = between / max(within, 1e-12 * between)
    correlation = max(ratio - 1, 0) / (ratio - 1 + sizes.mean())
    redundancy = 1 + correlation**2 * (sizes @ (sizes - 1)) / len(several)
    return Sharing(float(fdtrc(len(sizes), freedom, ratio)), float(redundancy))


def _pairwise(errors: ByCell, rows: Labels, columns: Labels) -> Sharing | None:
    """Lay the errors out as a table, and test the correlations of all its pairs of columns.

    Each pair's exact p-value is turned into a χ² of one degree of freedom, and these are summed.
    """
    columns = np.unique(columns, return_inverse=True)[1]
    if columns.max() >= _MOST_SERIES:
        return None
    table, present = np.zeros((2, rows.max() + 1, columns.max() + 1))
    table[rows, columns], present[rows, columns] = errors, 1
    counts, squares = present.T @ present, (table**2).T @ present
    pairs = np.triu((counts >= _FEWEST_PAIRS) & (squares * squares.T > 0), 1)
    if not pairs.any():
        return None
    n = counts[pairs]
    explained = np.minimum((table.T @ table)[pairs] ** 2 / (squares * squares.T)[pairs], 1)
    p_values = np.maximum(betainc((n - 1) / 2, 0.5, 1 - explained), 1e-300)
    beyond_chance = (n * explained - 1) / (n - 1)
    redundancy = 1 + 2 * max(n @ beyond_chance, 0) / len(errors)
    return Sharing(float(chdtrc(len(n), chdtri(1, p_values).sum())), float(redundancy))


class ClusteredSandwich:
    """The covariance of loadingsᵀ·errors, if errors at one time may be correlated in any way.

    This is the cluster-robust sandwich with a cluster for each time, in its bias-reduced form CR2.
    The errors are the residuals of a regression on the orthonormal `basis`, and each cluster's are
    widened by (I − H)^(−1/2), where H is its block of the hat matrix. What the regression fits
    exactly leaves no residual, so there the cluster's cells are taken to be perfectly correlated.

    References:
        Bell and McCaffrey, Survey Methodology 28 (2002), 169–181.
    """

    def __init__(self, loadings: Columns, basis: Columns, errors: ByCell, time: Labels) -> None:
        order, sizes = np.argsort(time, kind="stable"), np.bincount(time)
        clusters = np.split(order, sizes.cumsum()[:-1])
        count = loadings.shape[1]
        self.covariance = np.zeros((count, count))
        self._basis, self._time, self._widened = basis, time, np.empty_like(loadings)
        for size in np.unique(sizes):  # Clusters of one size make one batch.
            cells = np.array([x for x in clusters if len(x) == size])
            axes, singular, _ = np.linalg.svd(basis[cells], full_matrices=False)
            exact = singular**2 > _FULL_LEVERAGE
            widening = np.where(exact, 0, 1 / np.sqrt(np.where(exact, 1, 1 - singular**2)))
            along = axes.swapaxes(1, 2) @ loadings[cells]
            self._widened[cells] = loadings[cells] + axes @ ((widening - 1)[..., None] * along)
            scores = (self._widened[cells] * errors[cells, None]).sum(axis=1)
            self.covariance += scores.T @ scores + size * along[exact].T @ along[exact]

    def freedom(self, direction: Float[np.ndarray, " basis"]) -> float:
        """Return the degrees of freedom of the variance along a direction, by Satterthwaite."""
        weights = self._widened @ direction
        own = np.bincount(self._time, weights**2)
        fitted = np.column_stack([np.bincount(self._time, weights * x) for x in self._basis.T])
        # For independent errors, the clusters' scores have the covariance diag(own) − F·Fᵀ.
        lost = (fitted**2).sum(axis=1)
        squares = own @ own - 2 * own @ lost + ((fitted.T @ fitted) ** 2).sum()
        if squares <= 1e-14 * (own @ own):
            return 1.0
        return float(np.clip((own - lost).sum() ** 2 / squares, 1, len(own)))
