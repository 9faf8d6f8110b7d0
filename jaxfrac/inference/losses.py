"""Losses, each with what the search, the standard errors and the bootstrap need of it."""

from collections.abc import Callable
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float
from numpy.random import Generator
from scipy.special import gammaln, xlog1py, xlogy

from jaxfrac._common.errors import InputError, one_of
from jaxfrac.inference.observations import Observations

Cells = Float[np.ndarray, "*member cell"]
Used = bool | Bool[np.ndarray, "*member cell"]

# A mean is kept from the edge of a likelihood by this share of the smallest datum that is not 0.
_MARGIN = 1e-9


class Squared:
    """The sum of squared residuals. Arrays are (member, cell), and `used` masks the cells.

    Attributes:
        known_variance: Whether the loss sets the size of the noise, or the residuals do.
        needs_positive: Whether it counts a negative fitted value as 0.
        variance_powers: The powers of the mean by which the true variance may outgrow the one that
            the loss assumes. Under "squared", counts have 1, and noise in proportion has 2.
        least_mean: Cells with a smaller mean say too little of the noise to be looked at.
    """

    name = "squared"
    known_variance = False
    needs_positive = False
    variance_powers: tuple[float, ...] = (1, 2)
    least_mean = -np.inf

    def __init__(self, cells: Observations) -> None:
        self.cells = cells

    @cached_property
    def negligible(self) -> float:
        """The loss of a fit that is right to four digits."""
        return abs(self.terms(1.0001 * self.cells.value[None], self.cells.value, True)[0][0])

    def residuals(self, fitted: Cells, observed: Cells) -> Cells:
        """Return values whose squares sum to the loss. They are positive for high data."""
        return (observed - fitted) / self.cells.error

    def slope(self, fitted: Cells) -> Cells:
        """Return one over each cell's standard deviation, up to a common factor."""
        return np.ones_like(fitted) / self.cells.error

    def terms(self, fitted: Cells, observed: Cells, used: Used) -> tuple[np.ndarray, Cells, Cells]:
        """Return the loss, and half its slope and Gauss–Newton curvature in each fitted value."""
        residuals, slope = self.residuals(fitted, observed), self.slope(fitted)
        parts = residuals**2, self._pull(fitted, observed, residuals, slope), slope**2
        cost, pull, curvature = (np.where(used, part, 0) for part in parts)
        return cost.sum(axis=-1), pull, curvature

    def _pull(self, fitted: Cells, observed: Cells, residuals: Cells, slope: Cells) -> Cells:
        return -residuals * slope

    def deviance(self, cost: float, n: int) -> float:
        """Return −2 log likelihood, for a loss over `n` values."""
        return n * (np.log(2 * np.pi * max(cost, 1e-300) / n) + 1)

    def resampled(self, fitted: Cells, count: int, unknowns: int, random: Generator) -> Cells:
        """Return `count` sets of data that the fitted values might have given."""
        return fitted + self._drawn(self.cells.value - fitted, count, unknowns, random)

    def _drawn(self, residuals: Cells, count: int, unknowns: int, random: Generator) -> Cells:
        """Draw residuals within each series, widened by what the fit has taken from them."""
        series = self.cells.series
        drawn = np.empty((count, len(residuals)))
        for own in (series == i for i in np.unique(series)):
            drawn[:, own] = random.choice(
                residuals[own] - residuals[own].mean(), (count, own.sum())
            )
        return drawn * np.sqrt(len(residuals) / max(len(residuals) - unknowns, 1))


class Weighted(Squared):
    """Squared residuals over given errors, which are taken as the true standard deviations."""

    name = "weighted"
    known_variance = True

    def deviance(self, cost: float, n: int) -> float:
        return cost + np.log(2 * np.pi * self.cells.error**2).sum()

    def resampled(self, fitted: Cells, count: int, unknowns: int, random: Generator) -> Cells:
        return random.normal(fitted, self.cells.error, (count, len(fitted)))


class Log(Squared):
    """Squared differences of logarithms, for noise in proportion to the value."""

    name = "log"
    variance_powers = (-1, -2)

    def __init__(self, cells: Observations) -> None:
        super().__init__(cells)
        cause = 'and the log loss needs values above zero. Use "poisson", or leave the cell blank.'
        cells.refuse(cells.value <= 0, cause)

    def residuals(self, fitted: Cells, observed: Cells) -> Cells:
        return np.log(observed) - np.log(fitted)

    def slope(self, fitted: Cells) -> Cells:
        return 1 / fitted

    def deviance(self, cost: float, n: int) -> float:
        return super().deviance(cost, n) + 2 * np.log(self.cells.value).sum()

    def resampled(self, fitted: Cells, count: int, unknowns: int, random: Generator) -> Cells:
        residuals = self.residuals(fitted, self.cells.value)
        return fitted * np.exp(self._drawn(residuals, count, unknowns, random))


class Poisson(Squared):
    """The deviance of counts."""

    name = "poisson"
    known_variance = True
    needs_positive = True
    variance_powers = (0.5, 1)
    least_mean = 0.5  # Below it most counts are 0, and the rest look like outliers.

    def __init__(self, cells: Observations) -> None:
        super().__init__(cells)
        cells.refuse(cells.value < 0, "and the Poisson loss needs counts, which are not negative.")
        self._floor = _MARGIN * max(cells.value.min(where=cells.value > 0, initial=1), 1e-100)

    def _mean(self, fitted: Cells) -> Cells:
        return np.maximum(fitted, self._floor)  # A run may dip just below zero.

    def residuals(self, fitted: Cells, observed: Cells) -> Cells:
        mean = self._mean(fitted)
        excess = observed - mean  # Taken first, or large counts would cancel.
        squares = 2 * (xlog1py(observed, np.maximum(excess / mean, 1e-16 - 1)) - excess)
        return np.sign(excess) * np.sqrt(np.maximum(squares, 0))

    def slope(self, fitted: Cells) -> Cells:
        return self._mean(fitted) ** -0.5

    def _pull(self, fitted: Cells, observed: Cells, residuals: Cells, slope: Cells) -> Cells:
        return 1 - observed / self._mean(fitted)

    def terms(self, fitted: Cells, observed: Cells, used: Used) -> tuple[np.ndarray, Cells, Cells]:
        # The loss of a count of 0 is flat below zero. The curvature 1/mean would pin the search.
        flat = (fitted < self._floor) & (observed == 0)
        return super().terms(fitted, observed, used & ~flat)

    def deviance(self, cost: float, n: int) -> float:
        counts = self.cells.value
        return cost - 2 * (xlogy(counts, counts) - counts - gammaln(counts + 1)).sum()

    def resampled(self, fitted: Cells, count: int, unknowns: int, random: Generator) -> Cells:
        return random.poisson(self._mean(fitted), (count, len(fitted))).astype(float)


class Own(Squared):
    """A user's function of (fitted, observed). It is treated as a reweighted sum of squares."""

    name = "own"
    variance_powers = (-2, -1, 1, 2)

    def __init__(self, cells: Observations, function: Callable[[Array, Array], Array]) -> None:
        super().__init__(cells)
        observed, lowest, highest = cells.value, cells.value.min(), cells.value.max()
        self._floor, self._ceiling = -np.inf, np.inf

        def cost_of(fitted: Cells) -> float:
            return float(jnp.sum(function(jnp.asarray(fitted), jnp.asarray(observed))))

        def total(fitted: Array, observed: Array, perfect: Array) -> Array:
            return jnp.sum(function(fitted, observed)) - jnp.sum(function(perfect, observed))

        shift = 0.01 * (np.abs(observed) + 0.01 * np.abs(observed).max())
        try:
            # A likelihood may end where the data do: at a count of 0, or at a proportion of 1.
            if lowest < highest:
                margin = _MARGIN * np.abs(observed[observed != 0]).min()
                inside = np.clip(observed, lowest + margin, highest - margin)
                below = np.where(observed == lowest, lowest - shift, inside)
                above = np.where(observed == highest, highest + shift, inside)
                if lowest == 0 and not cost_of(below) >= cost_of(inside):
                    self._floor, self.needs_positive = margin, True
                if highest == 1 and not cost_of(above) >= cost_of(inside):
                    self._ceiling = 1 - margin
            least = cost_of(self._allowed(observed))
            lower = np.maximum(observed - shift, observed / 2) if lowest >= 0 else observed - shift
            lower = np.where(observed == 0, -shift, lower)
            beside = [cost_of(self._allowed(x)) - least for x in (lower, observed + shift)]
            jax.eval_shape(jax.grad(total), *[jnp.asarray(observed)] * 3)
        except (TypeError, ValueError) as error:
            raise InputError(
                f"loss must be a jax.numpy function of (fitted, observed), but failed: {error}"
            ) from error
        if any(cost < 0 for cost in beside) or not any(cost > 0 for cost in beside):
            raise InputError(
                "loss must return a cost that is least where fitted equals observed, such as "
                "(fitted - observed)**2, and not the residuals."
            )
        self._both = jax.jit(jax.vmap(jax.value_and_grad(total)))

    def _allowed(self, fitted: Cells) -> Cells:
        """Return the nearest values at which the function is a loss."""
        return np.clip(fitted, self._floor, self._ceiling)

    def terms(self, fitted: Cells, observed: Cells, used: Used) -> tuple[np.ndarray, Cells, Cells]:
        observed = np.broadcast_to(observed, fitted.shape)
        perfect = self._allowed(observed)
        fitted = np.where(used, self._allowed(fitted), perfect)
        rows = np.resize(np.arange(len(fitted)), -(-len(fitted) // 64) * 64)  # It compiles seldom.
        both = self._both(fitted[rows], observed[rows], perfect[rows])
        cost, gradient = (np.asarray(x)[: len(fitted)] for x in both)
        pull = np.where(fitted == perfect, 0, gradient / 2)
        return cost, pull, np.abs(pull / np.where(pull == 0, 1, fitted - observed))

    def resampled(self, fitted: Cells, count: int, unknowns: int, random: Generator) -> Cells:
        return self._allowed(super().resampled(fitted, count, unknowns, random))

    def deviance(self, cost: float, n: int) -> float:
        return np.nan


def read_loss(given: object, cells: Observations, has_errors: bool) -> Squared:
    """Return the loss that `given` names."""
    kinds = {kind.name: kind for kind in (Squared, Log, Weighted, Poisson)}
    name = "own" if callable(given) else one_of("a loss", given, kinds)
    if name == "weighted" and not has_errors:
        raise InputError('the loss "weighted" needs errors, as in errors={"x": 0.5}.')
    if has_errors and name not in ("squared", "weighted"):
        raise InputError(f'errors go with the loss "weighted", not with "{name}".')
    return (
        Own(cells, given) if callable(given) else (Weighted if has_errors else kinds[name])(cells)
    )
