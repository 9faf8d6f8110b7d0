"""How well the data determine the unknowns: standard errors, and three kinds of interval."""

import dataclasses
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import ndtri, stdtrit

from jaxfrac.inference.losses import Cells
from jaxfrac.inference.noise import Noise, can_be_judged
from jaxfrac.inference.noise_models import Residuals
from jaxfrac.inference.search import Objective, PerMember, Point, descend
from jaxfrac.inference.unknowns import Places, Vector

Ends = Float[np.ndarray, "2 unknown"]
Flags = Bool[np.ndarray, " unknown"]

# Data count as exact if the residuals' squares are below this share of the fit's own variation,
_EXACT = 1e-8
# or below this multiple of the squared change from halving dt, which is half the error or more.
_STEP_ERRORS = 4


class Optimum:
    """The best places, with their covariance. It is infinite along what the data cannot tell.

    The errors start as those of the noise that the loss assumes. See `check_noise`.

    Attributes:
        root: A root of the inverse Hessian: its columns are the basis in which `noise` works.
        covariance: That of the places.
        quantile: The half-width of each 95% interval, in standard errors.
        noise: What the residuals say of the noise, once that is checked and if they say anything.
        lowest: The best point that any refit has met. It may be better than this one.
    """

    def __init__(self, objective: Objective, places: Vector) -> None:
        self.objective, self.places = objective, places
        self.unknowns, loss = objective.predictor.unknowns, objective.loss
        self.values, local = self.unknowns.values(places), objective(places[None])
        fitted, slopes = (x[0] for x in objective.predictor(places[None]))
        # The zeros of a species that an experiment lacks say nothing of the noise.
        absent = (objective.observed == 0) & (fitted == 0) & (slopes == 0).all(axis=1)
        self.fitted, self.size, self.inert = fitted, int((~absent).sum()), ~slopes.any(axis=0)
        self.cost, self.freedom = float(local.cost[0]), max(self.size - len(places), 0)
        spread = self.cost / self.freedom if self.freedom else np.nan
        self.variance = 1 if loss.known_variance else spread
        quantile = ndtri(0.975) if loss.known_variance else stdtrit(self.freedom, 0.975)
        self.quantile = np.full(len(places), quantile)
        self._slopes, self.lowest = slopes, Point(places, self.cost)
        self.noise: Noise | None = None
        self.allows_for_noise = False
        sizes = np.sqrt(np.diagonal(local.hessian[0]))
        idle = sizes <= 1e-10 * sizes.max()
        sizes = np.where(idle, np.inf, sizes)
        strengths, directions = np.linalg.eigh(local.hessian[0] / np.outer(sizes, sizes))
        flat = strengths < 1e-11
        self.undetermined = idle | (np.abs(directions[:, flat]) > 1e-3).any(axis=1)
        self.root = directions[:, ~flat] / np.sqrt(strengths[~flat]) / sizes[:, None]
        self.inverse = self.root @ self.root.T
        self._set_errors(self.variance * self.inverse)

    def _set_errors(self, covariance: np.ndarray) -> None:
        self.covariance, self.spread = covariance, np.sqrt(np.abs(np.diagonal(covariance)))
        self.spread[self.undetermined] = np.inf
        self.stderr = self.spread * self.unknowns.rates(self.places)
        # The slack is a change too small to matter. With exact data, the errors are mere rounding.
        blur = 0.1 * np.sqrt(self.objective.loss.negligible) / np.sqrt(max(self.cost, 1e-300))
        self.slack = self.stderr * np.clip(blur, 0.1, 20)

    def check_noise(self) -> None:
        """Look at the residuals. Correct the errors for overdispersion, or for a running total.

        Other errors of least squares stay the usual ones, unless the test of the order needs more.
        """
        residuals, loss = self._residuals(), self.objective.loss
        if self.freedom and can_be_judged(residuals) and not self._is_exact():
            self.noise = noise = Noise(residuals, loss, self.variance)
            if (noise.rejected and noise.is_cumulative) or (loss.known_variance and self.too_sure):
                self.allow_for_noise()

    @property
    def too_sure(self) -> bool:
        """Whether the residuals clearly show that the loss understates some error."""
        noise = self.noise
        return noise is not None and noise.rejected and noise.matters(self.root[~self.undetermined])

    def allow_for_noise(self) -> None:
        """Take the errors from the noise that the residuals show."""
        if self.noise is not None:
            self.allows_for_noise, self.quantile = True, self.noise.quantiles(self.root)
            self._set_errors(self.root @ self.noise.covariance @ self.root.T)

    @cached_property
    def _weighted(self) -> tuple[Cells, Cells]:
        """Each cell's Pearson residual, and its weight."""
        loss = self.objective.loss
        with np.errstate(all="ignore"):
            _, pull, curvature = loss.terms(self.fitted[None], self.objective.observed, True)
        weight = np.sqrt(curvature[0])
        residuals = -pull[0] / np.where(weight > 0, weight, np.inf)
        if not loss.known_variance and residuals.any():  # A user's loss may be of another scale.
            residuals *= np.sqrt(max(self.cost, 0) / (residuals**2).sum())
        return residuals, weight

    def _residuals(self) -> Residuals:
        """Return the residuals of the cells that say something of the noise."""
        cells, (residuals, weight) = self.objective.predictor.cells, self._weighted
        telling = (weight > 0) & (self.fitted >= self.objective.loss.least_mean)
        # A known start that is given as a datum has no noise, and nor has an absent species.
        telling &= (residuals != 0) | self._slopes.any(axis=1)
        order = np.lexsort((cells.t, cells.series))
        kept = order[telling[order]]
        return Residuals(
            value=residuals[kept],
            weight=weight[kept],
            design=weight[kept, None] * self._slopes[kept] @ self.root,
            fitted=self.fitted[kept],
            observed=self.objective.observed[kept],
            t=cells.t[kept],
            column=cells.observable[kept],
            series=cells.series[kept],
            subject=cells.experiment[kept],
        )

    def _is_exact(self) -> bool:
        """Say whether the residuals are the errors of rounding and of the step, and no noise."""
        predictor, weight = self.objective.predictor, self._weighted[1]
        series = np.unique(predictor.cells.series, return_inverse=True)[1]
        totals = np.maximum(np.bincount(series, weight**2), 1e-300)
        means = np.bincount(series, weight**2 * self.fitted) / totals
        allowed = _EXACT * ((weight * (self.fitted - means[series])) ** 2).sum()
        if predictor.refines:
            with np.errstate(all="ignore"):
                change = weight * self._change_at_half_step
                # What the unknowns can mimic of the step's error is not in the residuals.
                design = weight[:, None] * self._slopes @ self.root
                change = change - design @ (design.T @ change)
                allowed += _STEP_ERRORS * np.nan_to_num((change**2).sum(), posinf=0)
        return self.cost <= allowed

    def _meet(self, places: Places, costs: PerMember) -> None:
        """Keep the best of these points, if it is the best yet."""
        if costs.min() < self.lowest.cost:
            self.lowest = Point(places[costs.argmin()], float(costs.min()))

    def vague(self) -> Flags:
        """Say which unknowns the data do not determine."""
        vague = ~(self.spread < 0.25)
        # Near zero the scale is no yardstick: see whether the loss rises as the errors promise.
        unsure = self.unknowns.wide & (self.spread > 1e-6) & ~self.undetermined
        if (unsure := unsure & (vague | (2 * self.stderr > np.abs(self.values)))).any():
            span = np.ptp(self.profile(), axis=0)
            most = np.minimum(100 * self.stderr, (self.unknowns.high - self.unknowns.low) / 2)
            vague[unsure] = ((span < 0.1 * self.stderr) | (span > most))[unsure]
        return vague

    def on_bound(self, vague: Flags) -> Flags:
        """Say which values the data cannot tell from a bound."""
        gap = np.minimum(self.values - self.unknowns.low, self.unknowns.high - self.values)
        return gap <= np.where(vague, 0, self.slack)

    @property
    def correlation(self) -> np.ndarray:
        shape = self.covariance if self.allows_for_noise else self.inverse
        return self._correlation(shape)

    def _correlation(self, shape: np.ndarray) -> np.ndarray:
        sizes = np.sqrt(np.where(self.undetermined, np.nan, np.diagonal(shape)))
        return shape / np.outer(sizes, sizes)

    def falls(self) -> bool:
        """Say whether more search lowers the loss by as much as a tenth of an error would."""
        places, local, _ = descend(self.objective, self.places[None], 50, 1e-11)
        self._meet(places, local.cost)
        return not self.cost - local.cost[0] <= 0.01 * self.variance

    def linear(self) -> Ends:
        """Return 95% intervals from the standard errors, within the bounds."""
        reach = self.quantile * self.stderr * np.array([[-1], [1]])
        return np.clip(self.values + reach, self.unknowns.low, self.unknowns.high)

    def profile(self) -> Ends:
        """Return where the loss, with the other unknowns refitted, has risen to the 95% level."""
        count = len(self.places)
        which, sign = np.tile(np.arange(count), 2), np.repeat([-1.0, 1.0], count)
        held = np.eye(count, dtype=bool)[which]
        objective = dataclasses.replace(self.objective, held=held)
        room = np.where(sign > 0, 1 - self.places[which], self.places[which])
        reach = np.minimum(np.fmin((self.quantile * self.spread)[which], 0.1), room)
        variance = np.full(count, self.variance, float)
        if self.allows_for_noise:  # Each unknown's profile is scaled as its variance is.
            known = ~self.undetermined
            variance[known] = self.spread[known] ** 2 / np.diagonal(self.inverse)[known]
            variance[~known] = variance.max()
        rise = (variance * self.quantile**2)[which]
        inside, outside = np.zeros_like(reach), np.full_like(reach, np.inf)
        # The others follow the valley: at first as the covariance says, then as they did last.
        sizes = np.where(self.undetermined, np.inf, np.sqrt(np.diagonal(self.inverse)))
        trend = self._correlation(self.inverse)[which] * np.nan_to_num(sizes, posinf=0)
        trend = np.nan_to_num(trend) * (sign / np.maximum(sizes[which], 1e-300))[:, None]
        for _ in range(25):
            starts = self.places + reach[:, None] * np.where(held, sign[:, None], trend)
            places, local, _ = descend(objective, np.clip(starts, 0, 1), 30, tolerance=1e-8)
            self._meet(places, local.cost)
            with np.errstate(divide="ignore", invalid="ignore"):
                height = np.sqrt(np.maximum(local.cost - self.cost, 0) / rise)
                trend = np.nan_to_num((places - self.places) / reach[:, None])
                guess = reach / np.maximum(np.nan_to_num(height, posinf=1e9), 0.5)
            inside = np.where(height < 1, reach, inside)
            outside = np.where(height < 1, outside, reach)
            done = (np.abs(height - 1) < 1e-3) | (inside >= room) | (inside > 0.999999 * outside)
            if done.all():
                break
            guess = np.where((guess > inside) & (guess < outside), guess, (inside + outside) / 2)
            reach = np.where(done, reach, np.minimum(guess, room))
        return self.unknowns.values(np.clip(self.places + (sign * reach).reshape(2, -1), 0, 1))

    def bootstrap(self, samples: int, random: np.random.Generator) -> Places:
        """Return the fits to resampled data, all run as one batch.

        The data are drawn as the loss assumes. Where the errors allow for other noise, the fits
        are then spread about their mean, by the linear map that corrects the covariance.
        """
        observed = self.objective.loss.resampled(self.fitted, samples, len(self.places), random)
        objective = dataclasses.replace(self.objective, observed=observed)
        places = descend(objective, np.tile(self.places, (samples, 1)), 60, tolerance=1e-7)[0]
        self._meet(places, self.objective(places).cost)
        if self.noise is None or not self.allows_for_noise:
            return places
        variances, axes = np.linalg.eigh(self.noise.covariance / self.variance)
        stretch = (axes * np.sqrt(np.abs(variances))) @ axes.T
        stretch *= np.median(self.quantile) / ndtri(0.975)
        offsets = (places - places.mean(axis=0)) @ np.linalg.pinv(self.root).T
        return np.clip(places + (offsets @ stretch - offsets) @ self.root.T, 0, 1)

    def percentiles(self, refits: Places) -> Ends:
        """Return the middle 95% of the bootstrap's fits."""
        ends = np.quantile(self.unknowns.values(refits), (0.025, 0.975), axis=0)
        return np.where(self.undetermined, [self.unknowns.low, self.unknowns.high], ends)

    @cached_property
    def _change_at_half_step(self) -> Cells:
        with np.errstate(all="ignore"):
            return self.objective.predictor.at_half_step(self.places[None])[0] - self.fitted

    def shift_at_half_step(self) -> Vector:
        """Return how far each value moves if dt is halved, by a Gauss–Newton step."""
        with np.errstate(all="ignore"):
            pull = self._weighted[1] ** 2 * self._change_at_half_step
            return -self.inverse @ (pull @ self._slopes) * self.unknowns.rates(self.places)
