"""Warn of a fit that is negative where only positive values mean something."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxfrac._common.errors import listed
from jaxfrac.inference.uncertainty import Optimum
from jaxfrac.model.model import evaluate
from jaxfrac.problem import Problem
from jaxfrac.problem.systems import wide_params

Trajectory = Float[np.ndarray, "time state"]

# A dip below zero of less than this share of a quantity's largest value is the solver's error.
_DIP = 1e-6
_PROBES = 16  # points of the run at which the equations are looked at
_ROUNDING = 1e-6  # in a rate, as a share of its size. It covers single precision.
# Data show that a quantity is signed if this share of them is negative where the fit is.
_AGREEING = 0.75


def negative_means(best: Optimum) -> list[str]:
    """Return a warning if a fitted value is negative, in a column that holds nothing negative."""
    cells, loss = best.objective.predictor.cells, best.objective.loss
    found = []
    for i, name in enumerate(cells.formulas):
        own = np.flatnonzero(cells.observable == i)
        if own.size and cells.value[own].min() >= 0:
            lowest = own[np.argmin(best.fitted[own])]
            # Where a loss takes signed values, a dip within the noise contradicts nothing.
            noise = 0 if loss.needs_positive else np.median(np.abs(best.fitted - cells.value)[own])
            if best.fitted[lowest] < -max(_DIP * np.abs(best.fitted[own]).max(), noise):
                found.append(f"{name} is {best.fitted[lowest]:.3g} at t = {cells.t[lowest]:g}")
    if not found:
        return []
    cause = "which the loss counts as 0" if loss.needs_positive else "where no datum is"
    return [f"the fitted mean is negative, {cause}: {listed(found)}."]


def negative_compartments(best: Optimum, problems: list[Problem]) -> list[str]:
    """Return a warning if a compartment is negative, in any experiment, by the data's last time."""
    predictor = best.objective.predictor
    for problem, run in zip(problems, predictor.states(best.places[None])[0], strict=True):
        ys, times = run[np.isfinite(run).all(axis=1)], predictor.times[np.isfinite(run).all(axis=1)]
        if not len(ys):
            continue
        negative = ys.min(axis=0) < -_DIP * np.abs(ys).max(axis=0)
        negative &= ~_seen_negative(best)
        if negative.any():
            negative &= compartments(problem, times, ys)
        if negative.any():
            dips = (
                f"{problem.model.states[i]} falls to {ys[:, i].min():.3g} "
                f"at t = {times[ys[:, i].argmin()]:.4g}"
                for i in np.flatnonzero(negative)
            )
            advice = "Check the equations, or lower dt."
            if np.max(problem.order) > 1:
                advice = "Orders above 1 can do that, so bound the order by 1."
            return [f"a compartment is negative: {listed(dips, 4)}. {advice}"]
    return []


def compartments(problem: Problem, times: np.ndarray, ys: Trajectory) -> Bool[np.ndarray, " state"]:
    """Say which states are amounts, which cannot be negative.

    They are the largest set of states that start at 0 or above and are quasi-positive: f_i ≥ 0
    wherever y_i = 0 and the others of the set are not negative. That is tried at points of the run
    `ys`, and at random ones of its size. Neither state of an oscillator passes: the velocity
    is driven down at zero, and with a signed velocity so is the position. States whose rates add up
    to 0 are parts of a total, and are amounts even if an outflow does not stop at zero.
    """
    model, count = problem.model, ys.shape[1]
    params = wide_params(problem)
    rates = jax.jit(jax.vmap(lambda t, y: evaluate(model, t, y, params)))
    rows = np.linspace(0, len(ys) - 1, _PROBES).astype(int)
    random = np.random.default_rng(0)
    # Their sizes spread over decades, so that each term of a rate is somewhere the largest.
    scattered = np.abs(ys).max(axis=0) * random.random((3 * _PROBES, count)) ** 4
    signs = np.where(ys.min(axis=0) < 0, random.choice([-1, 1], scattered.shape), 1)
    points, at = np.vstack([ys[rows], signs * scattered]), jnp.asarray(np.tile(times[rows], 4))

    def rates_at(y: Trajectory) -> Trajectory:
        return np.nan_to_num(np.asarray(rates(at, jnp.asarray(y)), float), posinf=0, neginf=0)

    along = rates_at(np.abs(points))
    amounts = np.asarray(problem.y0) >= 0
    amounts[[model.states.index(x) for x, _ in model.language.angles]] = False
    balanced = np.abs(along.sum(axis=1)) <= _ROUNDING * np.abs(along).sum(axis=1)
    if amounts.all() and balanced.all():
        return amounts
    rounding = _ROUNDING * np.median(np.abs(along), axis=0)
    while True:
        before = amounts.copy()
        for i in np.flatnonzero(before):
            on_face = np.where(amounts, np.abs(points), points)
            on_face[:, i] = 0
            amounts[i] = rates_at(on_face)[:, i].min() >= -rounding[i]
        if (amounts == before).all():
            return amounts


def _seen_negative(best: Optimum) -> Bool[np.ndarray, " state"]:
    """Say which states the data themselves show to be negative where the fit is."""
    predictor = best.objective.predictor
    cells, states = predictor.cells, predictor.problem.model.states
    seen = np.zeros(len(states), bool)
    for i, formula in enumerate(cells.formulas.values()):
        below = cells.value[(cells.observable == i) & (best.fitted < 0)]
        if (name := getattr(formula, "text", "")) in states and below.size:
            seen[states.index(name)] = (below < 0).mean() >= _AGREEING
    return seen
