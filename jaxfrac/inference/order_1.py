"""The test of a fit against the best fit at order 1."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, fdtrc

from jaxfrac.inference.orders import FreeOrders
from jaxfrac.inference.search import Point
from jaxfrac.inference.uncertainty import Optimum

LEVEL = 0.05
# A running total hardly tells the order from the rates, so its fits are far from linear. In
# simulations at order 1, up to 14% of its p-values are below 0.05. It must reach this one.
_LEVEL_FOR_TOTALS = 0.001
# Halving dt shows half of the error of a first-order scheme. The third part is a margin.
_STEP_ERRORS = 3
_ROUNDING = 1e-6  # in an order


class Verdict(NamedTuple):
    """The p-value of order 1. It is NaN if the test cannot be made, and `withheld` says why."""

    p_value: float
    withheld: str = ""


def against_order_1(best: Optimum, orders: FreeOrders, classical: Point) -> Verdict:
    """Test the gain in the loss over the `classical` fit, by the likelihood ratio.

    That is by χ² if the loss knows its variance, and else by F. Where `best` allows for other noise
    than the loss assumes, so does the test. Support must also survive that allowance where the
    residuals only hint at correlation. If the allowance counts, `best` is made to take it too.
    """
    if not np.isfinite(classical.cost):
        return Verdict(np.nan, "every start blew up at order 1")
    if not np.isfinite(best.variance):
        return Verdict(np.nan, "there are no more data than unknowns")
    gain = max(classical.cost - best.cost, 0)
    departure = np.abs(orders.departures(best.places[None])).max()
    if gain == 0 or departure < _ROUNDING:
        return Verdict(1.0)
    if best.objective.loss.known_variance:
        p_value = float(chdtrc(orders.count, gain))
    else:
        ratio = gain / orders.count / max(best.variance, 1e-300)
        p_value = float(fdtrc(orders.count, best.freedom, min(ratio, 1e300)))
    if best.noise is not None and best.noise.in_doubt:
        averaged = _averaged(best, orders, gain)
        if best.noise.is_cumulative and averaged < LEVEL:
            # The variance of a total's increments follows the fit, and is too small at just those
            # fits that stray from order 1. So it is also taken at order 1, as in a score test.
            at_one = Optimum(best.objective, classical.places)
            at_one.check_noise()
            averaged = max(averaged, _averaged(at_one, orders, gain))
            best.allow_for_noise()
            if _LEVEL_FOR_TOTALS <= averaged < LEVEL:
                return Verdict(np.nan, "the evidence is too weak for data like a running total")
        if p_value < LEVEL and (averaged >= LEVEL or best.too_sure):
            best.allow_for_noise()
        if best.allows_for_noise:
            p_value = averaged
    if p_value < LEVEL and best.objective.predictor.refines:
        shift = best.shift_at_half_step() / best.unknowns.rates(best.places)
        step_error = np.abs(orders.jacobians(best.places[None])[0] @ shift).max()
        if departure < _STEP_ERRORS * step_error:
            return Verdict(np.nan, "the order is as near 1 as the error of the step. Lower dt")
    return Verdict(p_value)


def _averaged(fit: Optimum, orders: FreeOrders, gain: float) -> float:
    """Return the p-value of the gain under the noise that this fit's residuals show, or 0."""
    if fit.noise is None:
        return 0.0
    directions = orders.directions(fit.places, fit.root)
    if not len(directions):  # The orders have no slope here, so take the noise of all unknowns.
        directions = np.eye(fit.root.shape[1])
    return fit.noise.p_value(gain * len(directions) / orders.count, directions)
