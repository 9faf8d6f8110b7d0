"""What each orbit of a tile does, by what was kept of its stretch: rest, repeat, wander or grow.

Below order 1, an orbit closes in on its limit as t^−order and its motion fades as t^(−1−order).
So beside exact repeats, this looks for gaps that shrink faster than 1/t, whose sum is finite.
"""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxfrac._common.types import ByMember
from jaxfrac.analysis.attractors.coarse_loops import (
    MOST_LOOPS,
    duration,
    folded_period,
    is_least_period,
)
from jaxfrac.analysis.attractors.limit_sets import has_jumps
from jaxfrac.analysis.attractors.quasiperiodicity import (
    Points,
    Times,
    flow_fills_torus,
    map_fills_torus,
    samples_fill_torus,
)
from jaxfrac.ensembles import Members
from jaxfrac.observers.saved_steps import Saves
from jaxfrac.observers.statistics import Parts, Stretch
from jaxfrac.problem import Problem
from jaxfrac.problem.views import is_autonomous

Series = Float[np.ndarray, "member point"]
Paths = Float[np.ndarray, "member point state"]
ByState = Float[np.ndarray, "member state"]
LONGEST_PERIOD = 256
UNKNOWN = (-1, False, np.nan, False, 1, np.nan, False, False)
_CLEAR_GROWTH = 6  # in e-folds. On a circle or a torus, a tangent's length varies by less.
_DRIFT = 0.05  # of a state's swing. The mean over a few dozen loops is known better than that.
_FEWEST_STEPS = 3  # in a loop. With fewer, a section may miss whole loops.
_FINE = 64  # steps in a loop. With more, the kept steps span too few loops to be folded.
_FREQUENCIES = np.pi * (0.2 + 0.6 * (np.arange(1, 32) * (5**0.5 - 1) / 2 % 1))


class Orbit(NamedTuple):
    """`period` is in steps, or in loops for a flow; 0 is rest, and −1 means that none was found.

    `exact` says that it repeats already, and is not only closing in. `steps` is one period's,
    and inf if a flow makes no loops. `torus` says that it fills an invariant circle or a torus.
    `coarse` says that it is a flow whose loops take only a few steps.
    """

    period: ByMember
    exact: ByMember
    steps: ByMember
    steady: ByMember
    growth: ByMember
    zero_one: ByMember
    torus: ByMember
    coarse: ByMember


def _by_quarter(values: Series) -> Float[np.ndarray, "member 4 point"]:
    return values[:, values.shape[1] % 4 :].reshape(len(values), 4, -1)


def _quarter_ends(window: Saves) -> Float[np.ndarray, " 5"]:
    return window.last + 1.0 - window.size // 4 * np.arange(4, -1, -1)


def _closing(
    gaps: Float[np.ndarray, "member 4"], starts: np.ndarray
) -> Bool[np.ndarray, " member"]:
    """Say whether the gaps shrink through each quarter, and faster than 1/t."""
    return (np.diff(gaps * starts) < 0).all(axis=1)


def _spirals(sizes: Float[np.ndarray, "member 4"], times: np.ndarray) -> ByMember:
    """Say whether an orbit widens or narrows evenly, with no end in sight."""
    changes = np.diff(sizes) / sizes[:, :1]
    total = np.abs(changes.sum(axis=1))
    return (total > 1e-3) & (np.ptp(changes, axis=1) < total / 8) & ~_closing(abs(changes), times)


def _drifts(found: Stretch, window: Saves) -> ByMember:
    """Say whether some state's level moves one way, and too steadily to have a limit."""
    quarters, times = found.quarters, _quarter_ends(window)[1:4]
    moves = np.diff(np.asarray(quarters.mean, float), axis=1)
    one_way = (moves > 0).all(axis=1) | (moves < 0).all(axis=1)
    distance, swing = np.abs(moves.sum(axis=1)), (quarters.high - quarters.low)[:, -1]
    beyond_rounding = distance * found.weights > 1e3 * np.finfo(found.tail.dtype).eps + 1e-9
    slows = np.abs(moves[:, -1]) * times[-1] < np.abs(moves[:, 0]) * times[0]
    return (one_way & (distance > _DRIFT * swing) & beyond_rounding & ~slows).any(axis=1)


def _repeat(points: Paths, steps: Series, exact: ByMember) -> tuple[ByMember, ByMember]:
    """Return the least lag at which `points` repeat, or −1, and whether they do so exactly."""
    lags = np.arange(1, min(LONGEST_PERIOD, points.shape[1] // 3) + 1)
    last = np.abs(points[:, -1:] - points[:, -1 - lags]).max(axis=2)
    close = [last <= np.reshape(x, (-1, 1)) for x in (exact, 1e-4, 1e-2)]
    tried = np.column_stack([np.where(x.any(axis=1), lags[x.argmax(axis=1)], 0) for x in close])
    period, repeats = np.full(len(points), -1), np.zeros(len(points), bool)
    for lag in np.unique(tried[tried > 0]):
        rows = np.flatnonzero((tried == lag).any(axis=1) & (period < 0))
        gaps = functools.reduce(np.maximum, np.abs(points[rows, lag:] - points[rows, :-lag]).T).T
        found = repeats[rows] = gaps[:, -max(gaps.shape[1] // 4, lag) :].max(axis=1) <= exact[rows]
        if rows.size and gaps.shape[1] >= 4:
            starts = _by_quarter(steps[rows, :-lag])[..., 0]
            closing = _closing(_by_quarter(gaps).max(axis=2), starts)
            found = found | (closing & (gaps[:, -lag:].max(axis=1) <= 1e-2))
        period[rows[found]] = lag
    return period, repeats


def _quick_cycle(samples: Points, crossings: Points, times: Times, lag: int) -> int:
    """Return the loops in a period, or −1, where the steps may blur the crossings' `lag`."""
    is_resolved = duration(times, 1) >= _FEWEST_STEPS
    folded = folded_period(samples, crossings, times) if is_resolved and lag != 1 else -1
    if folded > 0 and not 0 < lag < folded:
        return folded
    return lag if lag <= 1 or (is_resolved and is_least_period(crossings, times, lag)) else -1


def zero_one(series: Series) -> ByMember:
    """Return Gottwald and Melbourne's K: near 0 for regular motion, and near 1 for chaos.

    The mean square displacements come from the autocorrelation. The series are of size 1, and an
    oscillation of 0.1% is added, so that rounding and slow drift do not count.
    """
    if (length := series.shape[1]) < 40:
        return np.full(len(series), np.nan)
    lags = np.arange(np.clip(length // 10, 10, 200))
    power = np.abs(np.fft.rfft(series - series.mean(axis=1, keepdims=True), 2 * length)) ** 2
    correlation = np.fft.irfft(power)[:, None, lags] / (length - lags) * np.where(lags, 2, 1)
    spread = (correlation * np.cos(np.outer(_FREQUENCIES, lags))).cumsum(axis=2).cumsum(axis=2)
    spread += 1e-6 * len(lags) * np.sin(2**0.5 * lags)
    spread, lag = spread - spread.mean(axis=2, keepdims=True), lags - lags.mean()
    norms = np.sqrt(np.einsum("mfl,mfl->mf", spread, spread) * (lag @ lag))
    return np.median(np.einsum("mfl,l->mf", spread, lag) / norms, axis=1)


@np.errstate(all="ignore")
def describe(found: Stretch, window: Saves, map_below: ByMember) -> Orbit:
    """Describe each member's stretch.

    One that is not smooth is read as a map if its loops take fewer steps than `map_below`.
    """
    weights, rounding = np.asarray(found.weights)[:, None], np.finfo(found.tail.dtype).eps
    low, high, _, _, speed = (x * weights for x in found.quarters)
    still = (high - low)[:, -1].max(axis=1) <= 1e3 * rounding + 1e-9
    rests = still | _closing(speed.max(axis=2), _quarter_ends(window)[:4])
    sizes = np.maximum(-low, high).max(axis=2)
    growth = np.where((np.diff(sizes) > 0).all(axis=1), sizes[:, -1] / (sizes[:, 0] + 1e-300), 1)
    halves = (len(sizes), 2, 2, -1)
    early, size = (high.reshape(halves).max(axis=2) - low.reshape(halves).min(axis=2)).max(axis=2).T
    number, ring = np.asarray(found.loops.number), np.asarray(found.loops.values)
    coarse = ~np.asarray(found.smooth) & (number > 0) & (window.size / number >= map_below)
    count = np.where(found.smooth | coarse, number, -1)
    moving = ~rests & (size > 0) & ((count < 0) | (count >= 4))
    steady = moving & (np.abs(early / size - 1) < np.where(found.smooth, 0.05, 0.01))
    steady &= ~_spirals((high - low).max(axis=2), _quarter_ends(window)[1:4])
    period, steps = np.where(rests, 0, -1), np.where(rests | moving, np.nan, np.inf)
    chaos = np.where(rests, 0, np.nan)
    may_be_torus, torus = steady & ~_drifts(found, window), np.zeros(len(steady), bool)
    for loops in np.unique(count[moving]):  # Those with as many loops are done together.
        rows = np.flatnonzero(moving & (count == loops))
        scale = weights[rows] / size[rows, None, None]
        if loops < 0:
            points, exact = np.asarray(found.tail[rows] * scale), 1e-7 + 100 * rounding / size[rows]
            at = np.broadcast_to(window.last - np.arange(points.shape[1])[::-1], points.shape[:2])
        else:  # A forced system's loops may differ in their duration alone.
            kept = ring[rows][:, np.arange(loops)[-ring.shape[1] :] % ring.shape[1]]
            durations, at = np.diff(kept[..., -1]), window.first + kept[:, 1:, -1]
            durations /= durations.mean(axis=1, keepdims=True)
            points = np.dstack([kept[:, 1:, :-1] * scale, durations])
            exact = np.full(len(rows), 1e-3)  # Interpolation limits how exact a repeat can be.
        lag, repeats = _repeat(points, at, exact)
        period[rows] = lag = np.where((loops < 0) | steady[rows], lag, -1)  # or a slow spiral
        own, series = np.arange(len(rows)), np.ascontiguousarray(points.swapaxes(1, 2))
        steps[rows] = np.where(lag > 0, at[:, -1] - at[own, -1 - lag], np.nan)
        still[rows] = repeats & (lag > 0)
        quick = loops * _FINE > window.size
        for i in np.flatnonzero(steady[rows] & quick & ((lag != 1) | coarse[rows])):
            row, samples = rows[i], np.asarray(found.tail[rows[i]] * scale[i], float)
            cycle = _quick_cycle(samples, points[i], at[i], lag[i])
            if cycle != lag[i] or coarse[row]:
                period[row], still[row] = cycle, cycle > 0 and (cycle != lag[i] or repeats[i])
                steps[row] = duration(at[i], cycle) if cycle > 0 else np.nan
        chaos[rows] = zero_one(series[own, np.ptp(series, axis=2).argmax(axis=1)])
        # Rough crossings may repeat by chance after many loops, so there the samples decide.
        returns = repeats & (lag > 0) & ~(coarse[rows] & (lag > MOST_LOOPS))
        for i in np.flatnonzero(may_be_torus[rows] & ~still[rows] & ~returns):
            if loops < 0:
                torus[rows[i]] = map_fills_torus(points[i], exact[i])
            elif coarse[rows[i]]:
                noise = 1e-7 + 100 * rounding / size[rows[i]]
                torus[rows[i]] = samples_fill_torus(
                    np.asarray(found.tail[rows[i]] * scale[i]), noise
                )
            else:
                torus[rows[i]] = flow_fills_torus(points[i], at[i], exact[i])
    return Orbit(period, still, steps, steady, np.where(rests, 1, growth), chaos, torus, coarse)


@np.errstate(all="ignore")
def died_out(quarters: Parts, units: ByState, window: Saves, power: ByState) -> ByMember:
    """Say which states are at zero or bound for it. `power` is the order with memory, else 1."""
    low, high, _, means, _ = (x[..., : units.shape[1]].swapaxes(0, 1) / units for x in quarters)
    drops, fall, swings = -np.diff(np.log(means), axis=0), means[-1] / means[0], high - low
    # The limit's share of limit + C·t^−order. Just below a threshold it nears 1/2, but sinks.
    fading = np.diff((_quarter_ends(window) - 0.5)[:, None, None] ** (1 - power), axis=0)
    left = 1 + drops / np.diff(np.log(fading), axis=0)
    sinks = (np.abs(left[-1]) < 0.45) & (left[-1] < left[0] * fall ** -(1 / 3))
    tail = ((np.abs(left.mean(axis=0)) < 0.15) | sinks) & (np.ptp(left, axis=0) < 0.3)
    exponential = (drops.sum(axis=0) > 1) & (drops[-1] > 0.9 * drops[0])
    bound = np.where(power < 1, tail & (swings[-1] < swings[0] * fall**0.5), exponential)
    gone = (means[-1] < 1e-30) | ((means[-1] < 1e-7) & (fall < 0.5))
    return gone | (bound & (drops > 0).all(axis=0))


def steps_of_a_map(problem: Problem, members: Members) -> ByMember:
    """Return the steps in a loop below which each member's orbit is the scheme's, not a flow's."""
    scheme, dt = (
        problem.scheme,
        np.broadcast_to(members.spread("dt", problem.dt), members.shape).ravel(),
    )
    is_map = (dt == scheme.map_step) | (not scheme.flow)
    if (
        is_map.all()
        or scheme.adapts
        or has_jumps(problem)
        or not is_autonomous(problem, members.knobs)
    ):
        return np.where(is_map, np.inf, 0)
    # Nothing but the step can make a state flip to and fro. And Euler's method, which follows no
    # cycle with a few steps, is the usual way to make a map of a model.
    is_euler_map = (scheme.degree == 0) & ((dt == 1) | ("dt" in members.knobs))
    return np.where(is_map | is_euler_map, np.inf, _FEWEST_STEPS)


def labels(
    orbit: Orbit, growth: ByMember, error: ByMember, failed: ByMember, neutral: bool
) -> ByMember:
    """Weigh the orbit's shape and its tangent's `growth`. `neutral`: a cycle's exponent is 0."""
    cycle = np.where(orbit.period == 0, "equilibrium", "periodic")
    clear = np.abs(growth) > np.maximum(3 * error, _CLEAR_GROWTH)
    attracts = neutral | (orbit.period == 0) | (growth < -np.maximum(3 * error, 1))
    wanders = (orbit.growth <= 2) & (orbit.period != 0) & (orbit.steps != np.inf)
    # NaN stands for evidence that is still to be sought.
    torus = (orbit.torus != 0) & (orbit.steady > 0) & (orbit.growth < 1.05)
    verdicts: list[tuple[ByMember, str | ByMember]] = [
        (failed | (orbit.growth > 100), "diverged"),
        (orbit.exact > 0, cycle),
        (clear & (growth > 0), np.where(wanders, "chaotic", "undecided")),
        ((orbit.period >= 0) & attracts, cycle),
        (torus & (np.abs(growth) < _CLEAR_GROWTH), "quasi-periodic"),
    ]
    return np.select([test for test, _ in verdicts], [x for _, x in verdicts], "undecided")
