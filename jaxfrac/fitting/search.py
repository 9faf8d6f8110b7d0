"""Descend from many starts at once: by Adam, then by Gauss–Newton with damping."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxfrac.batch.progress import progress
from jaxfrac.fitting.losses import Squared
from jaxfrac.fitting.predictions import Predictor

_ADAM_STEPS = 15
_SHARES = (0.12, 0.2, 0.3, 0.45, 0.65, 1)  # of the record, as it grows
_LONGEST_STEP = 0.25
# Evenly spaced data fit a cycle and its faster aliases about equally well.
_ALIAS_HANDICAP = 1.5


class Local(NamedTuple):
    """The loss of each member, with half its gradient and half its Gauss–Newton Hessian."""

    cost: np.ndarray
    gradient: np.ndarray
    hessian: np.ndarray


@dataclass(frozen=True)
class Objective:
    """The loss for members that may each have their own data, cells and unknowns held fixed."""

    predictor: Predictor
    loss: Squared
    observed: Any
    used: Any = True
    held: Any = False

    def __call__(self, places: np.ndarray, rows: Any = slice(None)) -> Local:
        observed, used, held = (
            x[rows] if np.ndim(x) == 2 else x for x in (self.observed, self.used, self.held)
        )
        fitted, slopes = self.predictor(places)
        with np.errstate(all="ignore"):
            cost, pull, curvature = self.loss.terms(fitted, observed, used)
            counted = np.broadcast_to(used, fitted.shape)[..., None]
            slopes = np.where(counted & ~np.broadcast_to(held, places.shape)[:, None], slopes, 0)
            gradient = (pull[:, None] @ slopes)[:, 0]
            hessian = slopes.swapaxes(1, 2) @ (curvature[..., None] * slopes)
            sound = np.isfinite(cost + gradient.sum(axis=1) + hessian.sum(axis=(1, 2)))
        gradient[~sound], hessian[~sound] = 0, 0
        return Local(np.where(sound, cost, np.inf), gradient, hessian)


def _step(places: np.ndarray, local: Local, damping: np.ndarray) -> np.ndarray:
    """Return the damped Gauss–Newton step. An unknown that presses on its bound stays there."""
    moves = ~(((places <= 0) & (local.gradient > 0)) | ((places >= 1) & (local.gradient < 0)))
    hessian = local.hessian * moves[:, None] * moves[:, :, None]
    size = np.maximum(hessian.max(axis=(1, 2)), 1e-300)[:, None]
    system = hessian / size[..., None] + damping[:, None, None] * np.eye(places.shape[1])
    with np.errstate(all="ignore"):
        step = np.nan_to_num(-np.linalg.solve(system, (local.gradient * moves / size)[..., None]))
    longest = np.abs(step).max(axis=1)
    return step[..., 0] * (_LONGEST_STEP / np.maximum(longest, _LONGEST_STEP))


def descend(
    objective: Objective, starts: np.ndarray, iterations: int, tolerance: float = 1e-11
) -> tuple[np.ndarray, Local, np.ndarray]:
    """Run Levenberg–Marquardt. Return the places, the loss there, and which have converged."""
    places, local = starts.copy(), objective(starts)
    damping, active = np.full(len(starts), 1e-3), np.flatnonzero(np.isfinite(local.cost))
    for _ in range(iterations):
        if not active.size:
            break
        here = Local(*(part[active] for part in local))
        step = _step(places[active], here, damping[active])
        trial = np.where(step == 0, places[active], np.clip(places[active] + step, 0, 1))
        there = objective(trial, active)
        better = there.cost < here.cost
        places[active[better]] = trial[better]
        for old, new in zip(local, there, strict=True):
            old[active[better]] = new[better]
        level = np.abs(here.cost - there.cost) <= tolerance * here.cost
        done = (level & (damping[active] < 1e-7)) | (np.abs(step).max(axis=1) < 1e-12)
        damping[active] = np.clip(damping[active] * np.where(better | level, 0.1, 7), 1e-15, None)
        active = active[~done]
    return places, local, ~np.isin(np.arange(len(starts)), active)


def _adam(objective: Objective, places: np.ndarray) -> np.ndarray:
    """Return the best places on Adam's way down the logarithm of the loss."""
    import optax  # Slow to import.

    optimiser = optax.adam(0.04)
    state, update = optimiser.init(places), jax.jit(optimiser.update)
    best, least = places, np.full(len(places), np.inf)
    for _ in range(_ADAM_STEPS):
        local = objective(places)
        best = np.where((local.cost < least)[:, None], places, best)
        least = np.minimum(local.cost, least)
        change, state = update(local.gradient / np.maximum(local.cost, 1e-300)[:, None], state)
        places = np.where(objective.held, places, np.clip(places + np.asarray(change), 0, 1))
    return best


def search(
    predictor: Predictor, loss: Squared, starts: np.ndarray, held: Any = False
) -> tuple[np.ndarray, np.ndarray, bool]:
    """Return where each start ends and its loss, best first, and whether the best converged.

    A run that drifts out of phase with the data has many false minima, so three starts in four see
    only the first part of the record at first. The others see it whole, in case that part misleads.
    """
    cells, places = predictor.cells, starts
    times, whole = np.sort(cells.t), (np.arange(len(starts)) % 4 == 3)[:, None]
    fewest = min(max(times.searchsorted(times[0], "right"), starts.shape[1]), len(times) - 1)
    for share in progress("fit", "stages", iterable=_SHARES):
        used = whole | (cells.t <= times[max(int(share * (len(times) - 1)), fewest)])
        objective = Objective(predictor, loss, cells.value, used, held)
        if share == _SHARES[0]:
            places = _adam(objective, places)
        places, local, _ = descend(objective, places, 30 if share == 1 else 8, tolerance=1e-6)
    handicap = np.where(predictor.aliased(places), _ALIAS_HANDICAP, 1)
    ranks = np.argsort(local.cost * handicap, kind="stable")
    places, costs, handicap = places[ranks], local.cost[ranks], handicap[ranks]
    places[:4], best, converged = descend(
        Objective(predictor, loss, cells.value, True, held), places[:4], 200
    )
    costs[:4] = best.cost
    ranks = np.argsort(costs * handicap, kind="stable")
    return places[ranks], costs[ranks], bool(converged[min(ranks[0], 3)])


def scattered_starts(predictor: Predictor, count: int, random: Any) -> np.ndarray:
    """Return the problem's own values, then a Latin hypercube.

    In three starts of four, a starting value that was observed early on starts there.
    """
    unknowns, cells = predictor.unknowns, predictor.cells
    strata = np.column_stack([random.permutation(count) for _ in unknowns.names])
    starts = (strata + random.random(strata.shape)) / count
    seen = np.full(len(unknowns.names), np.nan)
    early = cells.t <= predictor.problem.t0 + 0.1 * (cells.t.max() - predictor.problem.t0)
    knobs = [f"y0.{getattr(formula, 'text', '')}" for formula in cells.formulas.values()]
    for i in np.flatnonzero(early)[np.argsort(-cells.t[early])]:
        if (knob := knobs[cells.observable[i]]) in unknowns.knobs:
            seen[unknowns.sets[cells.experiment[i], unknowns.knobs.index(knob)] > 0] = cells.value[
                i
            ]
    guided = (np.arange(count) % 4 != 2)[:, None] & ~np.isnan(seen)
    starts = np.where(guided, unknowns.places(seen), starts)
    starts[0] = unknowns.places(unknowns.given())
    return starts
