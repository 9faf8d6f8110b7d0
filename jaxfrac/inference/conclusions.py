"""From the search's best point to a fit's errors, intervals, test of the order and warnings."""

from typing import NamedTuple

import numpy as np

from jaxfrac.inference.order_1 import LEVEL, against_order_1
from jaxfrac.inference.orders import FreeOrders
from jaxfrac.inference.search import Objective, Point, descend
from jaxfrac.inference.uncertainty import Ends, Optimum
from jaxfrac.inference.unknowns import Places
from jaxfrac.inference.verdicts import aic, doubts_of, noise_doubts

_ROUNDS = 4  # Each costs all the refits again, and a second is seldom needed.
_IMPROVEMENT = 1e-7  # A smaller share of the loss is within the tolerance of the refits.
_ON_BOUND = 1e-9  # in places


class Conclusion(NamedTuple):
    """The optimum, the ends of its intervals, any fits of a bootstrap, and what `Fit` reports."""

    best: Optimum
    ends: Ends
    refits: Places | None
    order_1: dict[str, float] | None
    doubts: list[str]


def concluded(
    objective: Objective,
    point: Point,
    converged: bool,
    scattered: Places,
    intervals: str,
    samples: int,
    random: np.random.Generator,
) -> Conclusion:
    """Judge the `point` that the search has found from the `scattered` starts.

    The fit at order 1, the profiles and the bootstrap all fit again, and may meet a better point.
    The search then goes on from there, and all is judged anew.
    """
    orders, classical = FreeOrders(objective.predictor), None
    for rounds_left in reversed(range(_ROUNDS)):
        if orders.count:
            starts = np.vstack([point.places, scattered[1 : max(len(scattered) // 2, 1)]])
            fits = [x for x in (classical, orders.fit_at_one(objective.loss, starts)) if x]
            classical = min(fits, key=lambda x: x.cost, default=None)
        if classical and classical.cost < point.cost and _within_bounds(classical):
            point, converged = _polished(objective, classical)
        best = Optimum(objective, point.places)
        if classical and _within_bounds(classical):  # They may be one point, but for rounding.
            classical = classical._replace(cost=max(classical.cost, best.cost))
        conclusion = _judged(best, converged, orders, classical, intervals, samples, random)
        if best.cost - best.lowest.cost <= _IMPROVEMENT * (best.cost + objective.loss.negligible):
            break
        point, converged = _polished(objective, best.lowest)
        if not rounds_left:
            best = Optimum(objective, point.places)
            conclusion = _judged(best, False, orders, classical, intervals, samples, random)
    return conclusion


def _within_bounds(point: Point) -> bool:
    return bool((np.abs(point.places - 0.5) <= 0.5 + _ON_BOUND).all())


def _polished(objective: Objective, point: Point) -> tuple[Point, bool]:
    """Descend from a point with all unknowns free. Also say whether that converged."""
    places, local, converged = descend(objective, point.places[None].clip(0, 1), 200, 1e-11)
    return Point(places[0], float(local.cost[0])), bool(converged[0])


def _judged(
    best: Optimum,
    converged: bool,
    orders: FreeOrders,
    classical: Point | None,
    intervals: str,
    samples: int,
    random: np.random.Generator,
) -> Conclusion:
    best.check_noise()
    order_1, withheld = None, ""
    if classical:
        p_value, withheld = against_order_1(best, orders, classical)
        criterion = aic(best, classical.cost, len(best.places) - orders.count)
        order_1 = {"loss": classical.cost, "aic": criterion, "p_value": p_value}
        order_1["support"] = p_value < LEVEL
    elif orders.count:
        withheld = "no values of the free knobs make all the free orders 1"
    refits = best.bootstrap(samples, random) if intervals == "bootstrap" else None
    ends = getattr(best, intervals)() if refits is None else best.percentiles(refits)
    doubts = noise_doubts(best) + doubts_of(best, converged)
    if withheld:
        doubts.append(f"there is no verdict on the order: {withheld}.")
    if classical and classical.cost < (1 - _IMPROVEMENT) * best.cost:
        doubts.append("order 1 is outside the bounds, and fits better. Widen them.")
    return Conclusion(best, ends, refits, order_1, doubts)
