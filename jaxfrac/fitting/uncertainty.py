"""How well the data determine the unknowns: standard errors, and three kinds of interval."""

import dataclasses

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import ndtri, stdtrit

from jaxfrac.fitting.search import Objective, descend
from jaxfrac.fitting.unknowns import Vector

Ends = Float[np.ndarray, "2 unknown"]
Flags = Bool[np.ndarray, " unknown"]


class Optimum:
    """The best places, with their covariance. It is infinite along what the data cannot tell."""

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
        self.quantile = ndtri(0.975) if loss.known_variance else stdtrit(self.freedom, 0.975)
        sizes = np.sqrt(np.diagonal(local.hessian[0]))
        idle = sizes <= 1e-10 * sizes.max()
        sizes = np.where(idle, np.inf, sizes)
        strengths, directions = np.linalg.eigh(local.hessian[0] / np.outer(sizes, sizes))
        flat = strengths < 1e-11
        self.undetermined = idle | (np.abs(directions[:, flat]) > 1e-3).any(axis=1)
        root = directions[:, ~flat] / np.sqrt(strengths[~flat]) / sizes[:, None]
        self.inverse = root @ root.T
        self.spread = np.sqrt(self.variance * np.diagonal(self.inverse))
        self.spread[self.undetermined] = np.inf
        self.stderr = self.spread * self.unknowns.rates(places)
        # The slack is a change too small to matter. With exact data, the errors are mere rounding.
        blur = 0.1 * np.sqrt(loss.negligible) / np.sqrt(max(self.cost, 1e-300))
        self.slack = self.stderr * np.clip(blur, 0.1, 20)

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
        sizes = np.sqrt(np.where(self.undetermined, np.nan, np.diagonal(self.inverse)))
        return self.inverse / np.outer(sizes, sizes)

    def falls(self) -> bool:
        """Say whether more search lowers the loss by as much as a tenth of an error would."""
        lower = descend(self.objective, self.places[None], 50, 1e-11)[1].cost[0]
        return not self.cost - lower <= 0.01 * self.variance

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
        reach = np.minimum(np.fmin(self.quantile * self.spread[which], 0.1), room)
        inside, outside = np.zeros_like(reach), np.full_like(reach, np.inf)
        # The others follow the valley: at first as the covariance says, then as they did last.
        trend = np.nan_to_num(self.correlation[which] * np.nan_to_num(self.spread, posinf=0))
        trend *= (sign / np.maximum(self.spread[which], 1e-300))[:, None]
        for _ in range(25):
            starts = self.places + reach[:, None] * np.where(held, sign[:, None], trend)
            places, local, _ = descend(objective, np.clip(starts, 0, 1), 30, tolerance=1e-8)
            with np.errstate(divide="ignore", invalid="ignore"):
                height = (
                    np.sqrt(np.maximum(local.cost - self.cost, 0) / self.variance) / self.quantile
                )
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

    def bootstrap(self, samples: int, random: np.random.Generator) -> Ends:
        """Return the middle 95% of the fits to resampled data, all run as one batch."""
        observed = self.objective.loss.resampled(self.fitted, samples, len(self.places), random)
        objective = dataclasses.replace(self.objective, observed=observed)
        places = descend(objective, np.tile(self.places, (samples, 1)), 60, tolerance=1e-7)[0]
        ends = np.quantile(self.unknowns.values(places), (0.025, 0.975), axis=0)
        return np.where(self.undetermined, [self.unknowns.low, self.unknowns.high], ends)

    def shift_at_half_step(self) -> Vector:
        """Return how far each value moves if dt is halved, by a Gauss–Newton step."""
        predictor, loss = self.objective.predictor, self.objective.loss
        coarse, slopes = predictor(self.places[None])
        with np.errstate(all="ignore"):
            curvature = loss.terms(coarse, self.objective.observed, True)[2]
            pull = curvature * (predictor.at_half_step(self.places[None]) - coarse)
            return -self.inverse @ (pull[0] @ slopes[0]) * self.unknowns.rates(self.places)
