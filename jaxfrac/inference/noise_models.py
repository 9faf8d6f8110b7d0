"""Models of how a fit's residuals vary and correlate, where the loss may have that wrong."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.linalg import cholesky_banded
from scipy.linalg.lapack import dtbtrs

ByCell = Float[np.ndarray, " cell"]
Columns = Float[np.ndarray, "cell column"]
Labels = Int[np.ndarray, " cell"]

# Correlations of neighbours, about evenly spaced in the logarithm of (1 + ρ)/(1 − ρ), which is
# the factor by which they widen the variance of a mean.
_CORRELATIONS = (0.3, 0.55, 0.75, 0.9, 0.97)
# A drift beneath independent noise: its correlation over the usual gap, and its share of the
# variance. The first is an error that replicates at one time have in common.
_DRIFTS = ((0.3, 0.7), (0.8, 0.5), (0.97, 0.6))
# Where in the data a variance turns from constant to a power of the mean, as quantiles.
_KNEES = (0.0, 0.25, 0.5, 0.8)
# The least variance of an increment, as a share of the largest. A level total still ticks up.
_INCREMENT_FLOORS = (1e-1, 1e-2, 1e-3, 1e-5)
# No variance is taken to be smaller than this share of the largest, so that all can be factorised.
_LEAST_VARIANCE = 1e-10


@dataclass(frozen=True)
class Residuals:
    """Residuals in the order of their series, and in each by time. A series is one column of
    one experiment.

    Attributes:
        value: Pearson's residuals: observed minus fitted, times `weight`.
        weight: One over the standard deviation that the loss assumes, up to a common factor.
        design: The weighted Jacobian of the fitted values, in a basis of the unknowns in which
            the Gauss–Newton Hessian is the identity.
        subject: What the columns were measured on, which is the experiment.
    """

    value: ByCell
    weight: ByCell
    design: Columns
    fitted: ByCell
    observed: ByCell
    t: ByCell
    column: Labels
    series: Labels
    subject: Labels

    @property
    def follows(self) -> np.ndarray:
        """Say which cells have a predecessor in their series."""
        return np.diff(self.series, prepend=-1) == 0


class Covariance(NamedTuple):
    """The covariance Σ of r = scale·(x + e), up to a factor.

    The process is x_i = carry_i·x_{i−1} + w_i. The w_i and e_i are independent, and have the
    variances `innovation` and `nugget`. With the bidiagonal D that turns x into w, the covariance
    of D(x + e) is tridiagonal, so all methods take time in proportion to the number of cells.
    """

    scale: ByCell
    carry: ByCell
    innovation: ByCell
    nugget: ByCell

    def whiten(self, columns: Columns) -> tuple[Columns, float]:
        """Return L⁻¹·columns, where Σ = LLᵀ, and log det Σ."""
        differences = columns / self.scale[:, None]
        differences[1:] -= self.carry[1:, None] * differences[:-1]
        factor = self._factor()
        whitened = dtbtrs(factor, differences, uplo="L")[0]
        return whitened, 2 * float(np.log(factor[0] * self.scale).sum())

    def loadings(self, columns: Columns) -> Columns:
        """Return Lᵀ·columns, the weights of the whitened residuals in columnsᵀ·r."""
        factor, summed = self._factor(), self._summed(columns * self.scale[:, None])
        loadings = factor[0, :, None] * summed
        loadings[:-1] += factor[1, :-1, None] * summed[1:]
        return loadings

    def _factor(self) -> Float[np.ndarray, "2 cell"]:
        """Return the bands of the Cholesky factor of the covariance of D(x + e)."""
        bands = np.zeros((2, len(self.scale)))
        bands[0] = self.innovation + self.nugget
        bands[0, 1:] += self.carry[1:] ** 2 * self.nugget[:-1]
        bands[1, :-1] = -self.carry[1:] * self.nugget[:-1]
        return cholesky_banded(bands, lower=True, check_finite=False)

    def _summed(self, columns: Columns) -> Columns:
        """Return D⁻ᵀ·columns."""
        bands = np.stack([np.ones_like(self.carry), -np.roll(self.carry, -1)])
        return dtbtrs(bands, columns, uplo="L", trans="T")[0]

    def roots(self, columns: Columns) -> tuple[Columns, Columns]:
        """Return A and B with columnsᵀ·Σ·columns = AᵀA + BᵀB."""
        scaled = columns * self.scale[:, None]
        summed = self._summed(scaled)
        return np.sqrt(self.innovation)[:, None] * summed, np.sqrt(self.nugget)[:, None] * scaled


class NoiseModel(NamedTuple):
    """A covariance, its prior probability, and how it departs from the loss's assumption."""

    covariance: Covariance
    prior: float
    uneven: bool = False
    correlated: bool = False
    cumulative: bool = False


def noise_models(residuals: Residuals, powers: tuple[float, ...]) -> list[NoiseModel]:
    """Return independent residuals of one size, and then each alternative to them.

    The variance may follow one of the `powers` of the mean, the residuals may be correlated in
    time, or both. A series that never turns back may also be a running total. Each kind has the
    prior 1, which its members share.
    """
    ones = np.ones_like(residuals.value)
    independent = Covariance(ones, 0 * ones, ones, 0 * ones)
    excesses = [_excess(residuals, power, knee) for power in powers for knee in _KNEES]
    scales = [np.sqrt(1 + excess) for excess in excesses]
    autoregressions = list(_autoregressions(residuals))
    processes = [*autoregressions, *_drifts(residuals)]
    uneven = [independent._replace(scale=scale) for scale in scales]
    both = [process._replace(scale=scale) for process in processes for scale in scales]
    # Only the excess is correlated, as for counts whose rate drifts about the model's.
    drifting = [
        process._replace(scale=np.sqrt(excess), nugget=1 / excess)
        for process in autoregressions
        for excess in excesses
    ]

    def kind(covariances: list[Covariance], **traits: bool) -> list[NoiseModel]:
        return [NoiseModel(x, 1 / len(covariances), **traits) for x in covariances]

    return [
        *kind([independent]),
        *kind(uneven, uneven=True),
        *kind(processes, correlated=True),
        *kind(both, uneven=True, correlated=True),
        *kind(drifting, uneven=True, correlated=True),
        *kind(list(_random_walks(residuals)), correlated=True, cumulative=True),
    ]


def _excess(residuals: Residuals, power: float, knee: float) -> ByCell:
    """Return (mean/m)^power, where m is in each column the quantile `knee` of the means.

    The loss's variance is multiplied by 1 + this. For counts, the power 1 then gives the variance
    of the negative binomial, μ + μ²/m.
    """
    excess = np.full_like(residuals.value, _LEAST_VARIANCE)
    for own in (residuals.column == i for i in np.unique(residuals.column)):
        size = np.abs(residuals.fitted[own])
        if size.any():
            growth = np.maximum(size / size.max(), _LEAST_VARIANCE) ** power
            turn = max(np.quantile(growth, knee), _LEAST_VARIANCE * growth.max())
            excess[own] = growth / turn
    return excess


def _autoregressions(residuals: Residuals) -> Iterator[Covariance]:
    """Yield AR(1) processes from cell to cell."""
    follows, ones = residuals.follows, np.ones_like(residuals.value)
    for correlation in _CORRELATIONS:
        carry = np.where(follows, correlation, 0)
        yield Covariance(ones, carry, 1 - carry**2, 0 * ones)


def _drifts(residuals: Residuals) -> Iterator[Covariance]:
    """Yield AR(1) processes in continuous time, beneath white noise."""
    follows, ones = residuals.follows, np.ones_like(residuals.value)
    gaps = np.where(follows, np.diff(residuals.t, prepend=0), 0)
    usual_gap = np.median(gaps[gaps > 0]) if gaps.any() else 1
    for correlation, share in _DRIFTS:
        carry = np.where(follows, correlation ** (gaps / usual_gap), 0)
        yield Covariance(ones, carry, share * (1 - carry**2), (1 - share) * ones)


def _random_walks(residuals: Residuals) -> Iterator[Covariance]:
    """Yield the noise of running totals, whose increments are independent.

    An increment's variance follows its mean or the square of that, as for Poisson counts or
    strongly overdispersed ones. The other series keep independent residuals.
    """
    increments = np.zeros_like(residuals.value)
    is_total = np.zeros(len(increments), bool)
    for own in (residuals.series == i for i in np.unique(residuals.series)):
        changes, fitted = np.diff(residuals.observed[own]), residuals.fitted[own]
        rises, falls = (changes > 0).any(), (changes < 0).any()
        if rises != falls and len(changes) > 1 and np.ptp(fitted) > 0:
            steps = np.abs(np.diff(fitted))
            first = abs(fitted[0]) if rises else steps[0]  # A rising total has counted from 0.
            increments[own], is_total[own] = np.append(first, steps), True
    if not is_total.any():
        return
    scale = np.where(is_total, residuals.weight, 1)
    carry = np.where(is_total & residuals.follows, 1.0, 0.0)
    for power in (1, 2):
        for floor in _INCREMENT_FLOORS:
            innovation = np.ones_like(increments)
            for i in np.unique(residuals.column[is_total]):
                own = is_total & (residuals.column == i)
                growth = increments[own] ** power
                innovation[own] = growth + floor * growth.max()
            yield Covariance(scale, carry, innovation, np.zeros_like(carry))
