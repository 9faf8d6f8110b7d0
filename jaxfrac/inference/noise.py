"""What the residuals say of the noise, and what that does to standard errors and tests."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import fdtrc, softmax, stdtr

from jaxfrac.inference.losses import Squared
from jaxfrac.inference.noise_models import (
    ByCell,
    Columns,
    Labels,
    NoiseModel,
    Residuals,
    noise_models,
)
from jaxfrac.inference.shared_noise import (
    ClusteredSandwich,
    Sharing,
    means_by_time,
    occasions,
    replicates_apart,
    sharing,
)

Square = Float[np.ndarray, "basis basis"]
Directions = Float[np.ndarray, "direction basis"]

# Below this posterior probability the loss's assumption is rejected.
_REJECTED = 0.01
# The correlated models count only if their weight is above this, their prior share without running
# totals. No short record can rule them out, so otherwise they would cost the test half its power.
_CORRELATED = 0.6
# Cells at one time may share their noise if their independence has a p-value below the first of
# these. Below the second they clearly do, and the loss's assumption is rejected.
_MAY_BE_SHARED = 0.1
_SHARED = 0.001
# Below this p-value the means by time are judged too. Judging them always would cost a short record
# of independent replicates about a quarter of its power.
_MAY_DRIFT = 0.5
# Standard errors that are too small by less than this factor are left as they are.
_HARMLESS = 1.1
# The prior of the logarithm of an unknown variance is flat, over a range of this width.
_LOG_VARIANCE_RANGE = 5.0
_FEWEST_IN_GROUP = 3  # cells, for a variance of their own
_VARIANCE_ITERATIONS = 4  # Each moves the groups' variances about ten times less than the last.
_NEGLIGIBLE_PROBABILITY = 1e-9
_NEGLIGIBLE_IF_CLUSTERED = 1e-4  # Those sandwiches cost more, and differ less.
_KNOWN = 1e9  # The degrees of freedom of a known variance. SciPy's F takes no infinity.


class _Fitted(NamedTuple):
    """A noise model with a variance for each group of cells, and its log marginal likelihood."""

    model: NoiseModel
    groups: Labels
    variances: Float[np.ndarray, " group"]
    freedoms: Float[np.ndarray, " group"]
    evidence: float

    @property
    def deviations(self) -> Float[np.ndarray, "cell 1"]:
        return np.sqrt(self.variances)[self.groups, None]


class Noise:
    """The covariance of a fit's values, averaged over models of the noise.

    Each model of `noise_models` gets one variance, or one for each column or series. Its weight is
    its prior times its restricted likelihood (REML), which allows for what the fit has taken from
    the residuals. Under a model with the covariance Σ, the fitted values have the sandwich
    covariance H⁻¹·JᵀΣJ·H⁻¹, which is JᵀΣJ in the basis of `Residuals.design`. Tail probabilities
    are averaged over the models, so they allow for how little a short record says of its noise.

    Those models take the series to be independent. If the residuals that the likeliest one leaves
    are correlated at one time, each model only removes the correlation in time, and its sandwich
    is clustered by time. A drift that experiments or replicates have in common shows best in their
    means by time. So those are judged too, and the larger error and p-value count.

    Attributes:
        covariance: The weighted mean of the models' covariances, in that basis.
        rejected: Whether the residuals are clear evidence against the loss's assumption.
        correlated: Whether they lean towards correlation. If not, those models are left out.
        shared: Whether they lean towards correlation between the cells at one time.

    References:
        Patterson and Thompson, Biometrika 58 (1971), 545–554, for REML.
        Liang and Zeger, Biometrika 73 (1986), 13–22, for the sandwich.
        Hoeting, Madigan, Raftery and Volinsky, Statistical Science 14 (1999), 382–417, for
        the average over models.
    """

    def __init__(self, residuals: Residuals, loss: Squared, variance: float) -> None:
        """The loss assumes that each residual has the `variance`, as do the cells left out."""
        self._loss, self._assumed = loss, variance
        self._dispersion = float((residuals.value**2).sum() / _freedom(residuals))
        fits = list(_fitted_models(residuals, loss))
        self.rejected = bool(softmax([x.evidence for x in fits])[0] < _REJECTED)
        self._cells = _Average(fits, residuals, variance)
        independence = self._check_sharing(fits, residuals)
        self.shared = independence < _MAY_BE_SHARED
        self.rejected |= independence < _SHARED
        self._averages, self.covariance = [self._cells], self._cells.covariance
        if independence < _MAY_DRIFT:
            self._check_means(residuals)
        self.correlated = any(x.correlated for x in self._averages)

    def _check_sharing(self, fits: list[_Fitted], residuals: Residuals) -> float:
        """Return the p-value of independence at one time. If it is low, cluster the sandwiches."""
        if occasions(residuals.t).max() + 1 == len(residuals.t):
            return 1.0
        apart = replicates_apart(residuals)
        if apart is not residuals:
            fits = list(_fitted_models(apart, self._loss))
        likeliest = max(fits, key=lambda x: x.evidence)
        found = sharing(apart, _standardised(likeliest, apart)[1])
        if found.p_value < _MAY_BE_SHARED:
            self._cells = _Average(fits, apart, self._assumed, found)
        return found.p_value

    def _check_means(self, residuals: Residuals) -> None:
        """Also allow for the noise of each column's means by time, if they are autocorrelated."""
        means = means_by_time(residuals)
        if len(means.t) == len(residuals.t) or not can_be_judged(means):
            return
        average = _Average(list(_fitted_models(means, self._loss)), means, self._assumed)
        if average.correlated:
            self._averages.append(average)
            excess, axes = np.linalg.eigh(average.covariance - self.covariance)
            self.covariance = self.covariance + (axes * np.maximum(excess, 0)) @ axes.T

    @property
    def in_doubt(self) -> bool:
        """Whether the residuals so much as hint that the loss's assumption is wrong."""
        return self.rejected or self.correlated or self.shared

    def matters(self, directions: Directions) -> bool:
        """Say whether the loss's assumption understates the error along any of the directions."""
        assumed = self._assumed * (directions**2).sum(axis=1)
        return bool((_along(directions, self.covariance) > _HARMLESS**2 * assumed).any())

    def quantiles(self, directions: Directions) -> Float[np.ndarray, " direction"]:
        """Return the half-widths of 95% intervals, in standard errors."""
        widest = np.max([x.half_widths(directions) for x in self._averages], axis=0)
        return widest / np.sqrt(_along(directions, self.covariance))

    def p_value(self, gain: float, directions: Directions) -> float:
        """Return the chance that freeing these orthonormal directions lowers the loss by `gain`."""
        return max(x.p_value(gain, directions) for x in self._averages)

    @property
    def is_cumulative(self) -> bool:
        """Whether the residuals are more like those of a running total than not."""
        return bool(self._cells.weights @ [x.model.cumulative for x in self._cells.fits] > 0.5)

    def causes(self) -> str:
        """Say how the residuals depart from the loss's assumption."""
        fits, weights = self._cells.fits, self._cells.weights
        uneven = weights @ [x.model.uneven or len(x.variances) > 1 for x in fits]
        overdispersed = self._loss.known_variance and self._dispersion > _HARMLESS**2
        causes = []
        if overdispersed:
            causes.append(f"overdispersed (χ² is {self._dispersion:.3g} times its expected value)")
        elif uneven > 0.5 or not (self.correlated or self.shared):
            causes.append("of uneven dispersion (it differs with the mean, or between series)")
        if self.is_cumulative:
            causes.append("autocorrelated, like those of a running total")
        elif self.correlated:
            causes.append("autocorrelated")
        if self.shared:
            causes.append("correlated between observations made at the same time")
        return " and ".join(causes)


class _Average:
    """Models of the noise, with their posterior weights and their sandwiches.

    Where the cells at one time are `shared`, the sandwiches are clustered. Such cells repeat each
    other's evidence, so the log likelihoods are divided by their redundancy.
    """

    def __init__(
        self,
        fits: list[_Fitted],
        residuals: Residuals,
        variance: float,
        shared: Sharing | None = None,
    ) -> None:
        evidence = np.array([x.evidence for x in fits])
        if shared:
            priors = np.log([x.model.prior for x in fits])
            evidence = priors + (evidence - priors) / shared.redundancy
        weights = softmax(evidence)
        independent = np.array([not x.model.correlated for x in fits])
        self.correlated = bool(weights[~independent].sum() > _CORRELATED)
        if not self.correlated:
            weights = np.where(independent, weights, 0) / weights[independent].sum()
        likely = weights > (_NEGLIGIBLE_IF_CLUSTERED if shared else _NEGLIGIBLE_PROBABILITY)
        self.fits = [x for x, kept in zip(fits, likely, strict=True) if kept]
        self.weights = weights[likely] / weights[likely].sum()
        design = residuals.design
        left_out = variance * (np.eye(design.shape[1]) - design.T @ design)
        sandwich = _clustered if shared else _ModelSandwich
        self._sandwiches = [sandwich(x, residuals) for x in self.fits]
        self._covariances = np.array([x.covariance + left_out for x in self._sandwiches])
        self.covariance: Square = np.tensordot(self.weights, self._covariances, 1)

    def _freedoms(self, directions: Directions) -> Float[np.ndarray, "model direction"]:
        return np.array([[x.freedom(along) for along in directions] for x in self._sandwiches])

    def half_widths(self, directions: Directions) -> Float[np.ndarray, " direction"]:
        """Return the half-widths of 95% intervals, by bisection."""
        variances, freedoms = _along(directions, self._covariances), self._freedoms(directions)
        errors = np.sqrt(self.weights @ variances)
        ratios = errors / np.sqrt(variances)
        low, high = np.full(len(directions), 0.1), np.full(len(directions), 1000.0)
        for _ in range(24):
            middle = np.sqrt(low * high)
            too_short = self.weights @ stdtr(freedoms, middle * ratios) < 0.975
            low, high = np.where(too_short, middle, low), np.where(too_short, high, middle)
        return high * errors

    def p_value(self, gain: float, directions: Directions) -> float:
        """Return the chance that freeing these orthonormal directions lowers the loss by `gain`.

        The gain is distributed as Σ λ_i·χ²₁, where the λ_i are the eigenvalues of the covariance
        along the directions. That is taken as the multiple of a χ² with the same two moments.

        References:
            Rao and Scott, Annals of Statistics 12 (1984), 46–60.
        """
        along = directions @ self._covariances @ directions.T
        mean = np.maximum(np.trace(along, axis1=1, axis2=2), 1e-300)
        effective = 1 / np.maximum(((along / mean[:, None, None]) ** 2).sum(axis=(1, 2)), 1e-9)
        freedoms = self._freedoms(directions).min(axis=1)
        return float(min(self.weights @ fdtrc(effective, freedoms, gain / mean), 1))


def _along(
    directions: Directions, covariances: Float[np.ndarray, "*model basis basis"]
) -> Float[np.ndarray, "*model direction"]:
    """Return the variances along the directions."""
    return np.maximum(((directions @ covariances) * directions).sum(axis=-1), 1e-300)


def can_be_judged(residuals: Residuals) -> bool:
    """Say whether the fit has left any freedom to the residuals."""
    return bool(residuals.design.size and residuals.value.any() and _freedom(residuals) > 0)


def _span(design: Columns) -> Columns:
    """Return an orthonormal basis of the columns, which may be dependent if cells are left out."""
    basis, sizes, _ = np.linalg.svd(design, full_matrices=False)
    return basis[:, sizes > 1e-6]


def _freedom(residuals: Residuals) -> int:
    return len(residuals.value) - _span(residuals.design).shape[1]


def _groupings(residuals: Residuals) -> list[Labels]:
    """Return the ways to share variances: all cells, by column and by series, where they differ."""
    groupings = [np.zeros_like(residuals.series)]
    for labels in (residuals.column, residuals.series):
        counts = np.bincount(labels)
        merged = np.where(counts[labels] < _FEWEST_IN_GROUP, counts.argmax(), labels)
        groups = np.unique(merged, return_inverse=True)[1]
        if groups.max() > groupings[-1].max():
            groupings.append(groups)
    return groupings


def _fitted_models(residuals: Residuals, loss: Squared) -> Iterator[_Fitted]:
    """Yield the loss's own assumption, and then each alternative that the data can estimate."""
    columns = np.column_stack([_span(residuals.design), residuals.value])
    groupings = _groupings(residuals)
    for i, model in enumerate(noise_models(residuals, loss.variance_powers)):
        whitened, log_determinant = model.covariance.whiten(columns)
        evidence = np.log(model.prior) - log_determinant / 2
        if i == 0 and loss.known_variance:
            misfit = (_regressed(whitened).misfit ** 2).sum()
            yield _Fitted(model, groupings[0], np.ones(1), np.array([_KNOWN]), -misfit / 2)
        for groups in groupings:
            if fitted := _with_variances(model, whitened, groups):
                yield fitted._replace(evidence=evidence + fitted.evidence)


class _Regression(NamedTuple):
    misfit: Float[np.ndarray, " cell"]
    leverage: Float[np.ndarray, " cell"]
    log_determinant: float


def _regressed(columns: Columns) -> _Regression:
    """Regress the last column on the others, X. The determinant is that of XᵀX."""
    q, r = np.linalg.qr(columns)
    log_determinant = 2 * np.log(np.maximum(np.abs(np.diagonal(r)[:-1]), 1e-300)).sum()
    return _Regression(q[:, -1] * r[-1, -1], (q[:, :-1] ** 2).sum(axis=1), log_determinant)


def _with_variances(model: NoiseModel, whitened: Columns, groups: Labels) -> _Fitted | None:
    """Estimate each group's variance by REML, and integrate it out by Laplace's method."""
    counts = np.bincount(groups)
    estimate = np.bincount(groups, whitened[:, -1] ** 2) / counts
    for _ in range(_VARIANCE_ITERATIONS if len(counts) > 1 else 1):
        used = np.maximum(estimate, max(1e-24 * estimate.max(), 1e-300))
        regression = _regressed(whitened / np.sqrt(used)[groups, None])
        freedoms = counts - np.bincount(groups, regression.leverage)
        squares = np.bincount(groups, regression.misfit**2)
        if freedoms.min() < 0.5:
            return None
        ratios = np.maximum(squares / freedoms, 1e-24)
        estimate = used * ratios
    # The last change of the variances enters through the freedoms, which is exact for one group.
    deviance = counts @ np.log(used) + regression.log_determinant + freedoms @ (np.log(ratios) + 1)
    widths = np.sqrt(4 * np.pi / freedoms) / _LOG_VARIANCE_RANGE
    return _Fitted(model, groups, estimate, freedoms, np.log(widths).sum() - deviance / 2)


class _ModelSandwich:
    """The covariance designᵀ·Σ·design, with its degrees of freedom by Satterthwaite's rule."""

    def __init__(self, fitted: _Fitted, residuals: Residuals) -> None:
        process, nugget = fitted.model.covariance.roots(residuals.design * fitted.deviations)
        parts = np.bincount(fitted.groups, (process**2 + nugget**2).sum(axis=1))
        shares = parts / parts.sum()
        self.covariance: Square = process.T @ process + nugget.T @ nugget
        self._freedom = float(1 / (shares**2 / fitted.freedoms).sum())

    def freedom(self, direction: Float[np.ndarray, " basis"]) -> float:
        return self._freedom


def _standardised(fitted: _Fitted, residuals: Residuals) -> tuple[Columns, ByCell]:
    """Whiten the design and the residuals. Return a basis of the first, and what it leaves."""
    columns = np.column_stack([_span(residuals.design), residuals.value])
    q, r = np.linalg.qr(fitted.model.covariance.whiten(columns)[0] / fitted.deviations)
    return q[:, :-1], q[:, -1] * r[-1, -1]


def _clustered(fitted: _Fitted, residuals: Residuals) -> ClusteredSandwich:
    """Return the sandwich that trusts the model only for the correlation between times."""
    loadings = fitted.model.covariance.loadings(residuals.design * fitted.deviations)
    basis, errors = _standardised(fitted, residuals)
    return ClusteredSandwich(loadings, basis, errors, occasions(residuals.t))
