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

from jaxfrac.fitting.observations import Observations
from jaxfrac.inputs.errors import InputError, one_of

Cells = Float[np.ndarray, "*member cell"]
Used = bool | Bool[np.ndarray, "*member cell"]


class Squared:
    """The sum of squared residuals. Arrays are (member, cell), and `used` masks the cells."""

    name = "squared"
    known_variance = False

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
        series = self.cells.observable + len(self.cells.formulas) * self.cells.experiment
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

    def __init__(self, cells: Observations) -> None:
        super().__init__(cells)
        cells.refuse(cells.value < 0, "and the Poisson loss needs counts, which are not negative.")
        self._floor = 1e-9 * max(cells.value.min(where=cells.value > 0, initial=1), 1e-100)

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

    def deviance(self, cost: float, n: int) -> float:
        counts = self.cells.value
        return cost - 2 * (xlogy(counts, counts) - counts - gammaln(counts + 1)).sum()

    def resampled(self, fitted: Cells, count: int, unknowns: int, random: Generator) -> Cells:
        return random.poisson(self._mean(fitted), (count, len(fitted))).astype(float)


class Own(Squared):
    """A user's function of (fitted, observed). It is treated as a reweighted sum of squares."""

    name = "own"

    def __init__(self, cells: Observations, function: Callable[[Array, Array], Array]) -> None:
        super().__init__(cells)
        observed = jnp.asarray(cells.value)

        def total(fitted: Array, observed: Array) -> Array:
            return jnp.sum(function(fitted, observed)) - jnp.sum(function(observed, observed))

        try:
            shift = 0.01 * (jnp.abs(observed) + 0.01 * jnp.abs(observed).max())
            beside = [total(observed + sign * shift, observed) for sign in (-1, 1)]
            jax.eval_shape(jax.grad(total), observed, observed)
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

    def terms(self, fitted: Cells, observed: Cells, used: Used) -> tuple[np.ndarray, Cells, Cells]:
        observed = np.broadcast_to(observed, fitted.shape)
        fitted = np.where(used, fitted, observed)
        rows = np.resize(np.arange(len(fitted)), -(-len(fitted) // 64) * 64)  # It compiles seldom.
        cost, gradient = (
            np.asarray(x)[: len(fitted)] for x in self._both(fitted[rows], observed[rows])
        )
        pull = np.where(fitted == observed, 0, gradient / 2)
        return cost, pull, np.where(pull == 0, 0, np.abs(pull / (fitted - observed)))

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
