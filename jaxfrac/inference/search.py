"""Descend from many starts at once: by Adam, then by Gauss–Newton with damping."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxfrac._common.types import Function
from jaxfrac.ensembles.progress import progress
from jaxfrac.inference.losses import Cells, Squared, Used
from jaxfrac.inference.predictions import Predictor
from jaxfrac.inference.unknowns import Places, Vector

PerMember = Float[np.ndarray, " member"]
Held = bool | Bool[np.ndarray, "*member unknown"]

_ADAM_STEPS = 15
# The share of the record that each stage sees, and its iterations.
_STAGES = ((0.12, 8), (0.2, 8), (0.3, 8), (0.45, 8), (0.65, 8), (1, 30))
# Evenly spaced data fit a cycle and its faster aliases about equally well.
_ALIAS_HANDICAP = 1.5


class Local(NamedTuple):
    """The loss of each member, with half its gradient and half its Gauss–Newton Hessian."""

    cost: PerMember
    gradient: Places
    hessian: Float[np.ndarray, "member unknown unknown"]


class Point(NamedTuple):
    """The places of one member, and its loss."""

    places: Vector
    cost: float


@dataclass(frozen=True)
class Objective:
    """The loss for members that may each have their own data, cells and unknowns held fixed."""

    predictor: Predictor
    loss: Squared
    observed: Cells
    used: Used = True
    held: Held = False

    def __call__(self, places: Places, rows: slice | np.ndarray = slice(None)) -> Local:
        observed, used, held = (
            x[rows] if x.ndim == 2 else x
            for x in map(np.asarray, (self.observed, self.used, self.held))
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


def _step(places: Places, local: Local, damping: PerMember, longest: Vector) -> Places:
    """Return the damped Gauss–Newton step. An unknown that presses on its bound stays there."""
    moves = ~(((places <= 0) & (local.gradient > 0)) | ((places >= 1) & (local.gradient < 0)))
    hessian = local.hessian * moves[:, None] * moves[:, :, None]
    size = np.maximum(hessian.max(axis=(1, 2)), 1e-300)[:, None]
    eye = np.eye(places.shape[1])
    system = hessian / size[..., None] * (1 + 1e-14 * eye) + damping[:, None, None] * eye
    with np.errstate(all="ignore"):
        step = np.nan_to_num(-np.linalg.solve(system, (local.gradient * moves / size)[..., None]))
    return step[..., 0] / np.maximum(np.abs(step[..., 0] / longest).max(axis=1, keepdims=True), 1)


def descend(
    objective: Objective, starts: Places, iterations: int, tolerance: float, caution: float = 1e-3
) -> tuple[Places, Local, Bool[np.ndarray, " member"]]:
    """Run Levenberg–Marquardt. Return the places, the loss there, and which have converged."""
    # Not optimistix's, which has no bounds and, with its compiling, took thrice as long.
    places, local = starts.copy(), objective(starts)
    damping, active = np.full(len(starts), caution), np.flatnonzero(np.isfinite(local.cost))
    longest = np.minimum(0.25, 3 / objective.predictor.unknowns.width)  # at most a factor of e³
    gained = np.zeros(len(starts))  # When the loss last fell. A staircase never gets level.
    for iteration in range(iterations):
        if not active.size:
            break
        here = Local(*(part[active] for part in local))
        step = _step(places[active], here, damping[active], longest)
        trial = np.where(step == 0, places[active], np.clip(places[active] + step, 0, 1))
        there = objective(trial, active)
        better = there.cost < here.cost
        places[active[better]] = trial[better]
        for old, new in zip(local, there, strict=True):
            old[active[better]] = new[better]
        level = np.abs(here.cost - there.cost) <= tolerance * here.cost
        # The damping hides an unknown whose effect is far weaker than another's, so outlast it.
        effects = np.diagonal(here.hessian, axis1=1, axis2=2)
        shares = effects / np.maximum(effects.max(axis=1, keepdims=True), 1e-300)
        free = damping[active] < 0.01 * shares.min(axis=1, where=shares > 1e-24, initial=1e-5)
        still = np.abs(step).max(axis=1) < 1e-12
        done = np.where(free, level | still, still & ~(better | level))
        gained[active[better & ~level]] = iteration
        damping[active] = np.clip(damping[active] * np.where(better | level, 0.1, 7), 1e-30, None)
        active = active[~done & (iteration - gained[active] < 25)]
    return places, local, ~np.isin(np.arange(len(starts)), active)


@functools.cache
def _optimiser() -> tuple[Function, Function]:
    """Return Adam's start and its update, which every search then finds compiled."""
    import optax  # Slow to import.

    start, update = optax.adam(0.04)
    return jax.jit(start), jax.jit(update)


def _adam(objective: Objective, places: Places) -> Places:
    """Return the best places on Adam's way down the logarithm of the loss."""
    start, update = _optimiser()
    state, best, least = start(places), places, np.full(len(places), np.inf)
    for _ in range(_ADAM_STEPS):
        local = objective(places)
        best = np.where((local.cost < least)[:, None], places, best)
        least = np.minimum(local.cost, least)
        change, state = update(local.gradient / np.maximum(local.cost, 1e-300)[:, None], state)
        places = np.where(objective.held, places, np.clip(places + np.asarray(change), 0, 1))
    return best


def search(
    predictor: Predictor, loss: Squared, starts: Places, held: Held = False, near: bool = False
) -> tuple[Places, PerMember, bool]:
    """Return where each start ends and its loss, best first, and whether the best converged.

    A run that drifts out of phase with the data has many false minima, so three starts in four see
    only the first part of the record at first. The others see it whole, in case that part misleads.
    Adam moves them first, unless they are `near` the optimum already.
    """
    cells, places = predictor.cells, starts
    times, whole = np.sort(cells.t), (np.arange(len(starts)) % 4 == 3)[:, None]
    fewest = min(max(times.searchsorted(times[0], "right"), starts.shape[1]), len(times) - 1)
    for share, iterations in progress(_STAGES, "fit", unit=" stages"):
        used = whole | (cells.t <= times[max(int(share * (len(times) - 1)), fewest)])
        objective = Objective(predictor, loss, cells.value, used, held)
        places = _adam(objective, places) if share == _STAGES[0][0] and not near else places
        places, local, _ = descend(objective, places, iterations, 1e-6, caution=1.0)
    suspect = predictor.aliased(places)
    if predictor.refines:  # At the edge of its stability, a scheme can mimic a slow decay.
        with np.errstate(all="ignore"):
            finer = loss.terms(predictor.at_half_step(places), cells.value, True)[0]
        suspect |= ~(finer < 10 * local.cost + loss.negligible)
    handicap = np.where(suspect, _ALIAS_HANDICAP, 1)
    ranks = np.argsort(local.cost * handicap, kind="stable")
    places, costs, handicap = places[ranks], local.cost[ranks], handicap[ranks]
    whole_record = Objective(predictor, loss, cells.value, True, held)
    places[:4], best, converged = descend(whole_record, places[:4], 200, 1e-11)
    costs[:4] = best.cost
    ranks = np.argsort(costs * handicap, kind="stable")
    return places[ranks], costs[ranks], bool(converged[min(ranks[0], 3)])


def scattered_starts(predictor: Predictor, count: int, random: np.random.Generator) -> Places:
    """Return the problem's own values, then a Latin hypercube.

    In three starts of four, a starting value that was observed early on starts there.
    """
    unknowns, cells = predictor.unknowns, predictor.cells
    # SciPy's qmc would save one line, and takes a second to import.
    strata = np.column_stack([random.permutation(count) for _ in unknowns.names])
    starts = (strata + random.random(strata.shape)) / count
    seen = np.full(len(unknowns.names), np.nan)
    early = cells.t <= predictor.problem.t0 + 0.1 * (cells.t.max() - predictor.problem.t0)
    knobs = [f"y0.{getattr(formula, 'text', '')}" for formula in cells.formulas.values()]
    for i in np.flatnonzero(early)[np.argsort(-cells.t[early])]:
        if (knob := knobs[cells.observable[i]]) in unknowns.knobs:
            sets = unknowns.sets[cells.experiment[i], unknowns.knobs.index(knob)]
            seen[sets > 0] = cells.value[i]
    guided = (np.arange(count) % 4 != 2)[:, None] & ~np.isnan(seen)
    starts = np.where(guided, unknowns.places(seen), starts)
    starts[0] = unknowns.places(unknowns.given())
    return starts


def _scanned(objective: Objective, place: Vector, direction: Vector) -> Vector:
    """Try each decade along a line. Of the good places, return where a move has most effect."""
    steps = int(np.abs(direction * objective.predictor.unknowns.width).max() / 2) + 1
    line = np.arange(-steps, steps + 1)[:, None] / steps * direction + place
    line = np.vstack([place, line[(np.abs(line - 0.5) <= 0.5 + 1e-9).all(axis=1)].clip(0, 1)])
    cost, _, hessian = objective(line)
    good = cost <= 1.02 * cost.min() + objective.loss.negligible
    return line[np.argmax(np.where(good, hessian @ direction @ direction, -np.inf))]


def rescaled_starts(
    objective: Objective, best: Vector, count: int, random: np.random.Generator
) -> Places:
    """Find the wide unknowns' magnitudes, fit their scales to those, and return starts near them.

    Eight scouts try every decade of each unknown in turn. One of them is at the `best` values yet.
    """
    unknowns = objective.predictor.unknowns
    wide, usual = unknowns.wide, unknowns.knee
    unknowns.rescale(np.where(wide, 1e-20 * np.minimum(unknowns.far, 1), usual))
    drawn = scattered_starts(objective.predictor, 256, random)
    small = np.where(wide, unknowns.places(unknowns.knee), drawn[0])
    scouts = np.vstack([drawn[0], small, drawn[np.argsort(objective(drawn).cost)[:5]]])
    for axis in np.tile(np.eye(len(wide))[wide], (min(wide.sum(), 3), 1)):
        scouts = np.array([_scanned(objective, scout, axis) for scout in scouts])
    ends, local, _ = descend(objective, np.vstack([scouts, unknowns.places(best)]), 30, 1e-6)
    # Far out, only a ratio may matter. That valley is straight on log scales: look along it.
    valleys = np.linalg.eigh(local.hessian)[1][..., 0]
    scouts = np.array([_scanned(objective, *pair) for pair in zip(ends, valleys, strict=True)])
    ends, local, _ = descend(objective, scouts, 30, 1e-6)
    ranks = np.argsort(local.cost)
    values, (cost, _, hessian) = unknowns.values(ends[ranks]), (x[ranks[0]] for x in local)
    with np.errstate(all="ignore"):  # Linear as far as the data cannot tell a value from 0.
        blur = np.sqrt((cost + objective.loss.negligible) / np.diagonal(hessian))
        knee = np.fmax(blur * unknowns.rates(ends[ranks[0]]), 0.03 * np.abs(values[0]))
    unknowns.rescale(np.where(wide, np.clip(knee, unknowns.knee, 0.02 * unknowns.far), usual))
    shifts = random.normal(size=(count, len(wide))) * np.minimum(0.25, 1.5 / unknowns.width)
    shifts[::4] = shifts[3::4] = 0
    return np.clip(unknowns.places(values[np.arange(count) // 8 % 8]) + shifts, 0, 1)
