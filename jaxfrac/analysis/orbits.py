"""What a stretch of one orbit does: rest, repeat, wander or grow. This works in NumPy.

Below order 1, an orbit closes in on its limit as t^−order and its motion fades as t^(−1−order).
So beside exact repeats, this looks for gaps that shrink faster than 1/t, whose sum is finite.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxfrac.analysis.points import crossings

Stretch = Float[np.ndarray, "step state"]
LONGEST_PERIOD = 256
_SMOOTH = 12  # With fewer steps per loop, a run is read as a map whatever its scheme.
_FREQUENCIES = np.pi * (0.2 + 0.6 * (np.arange(1, 32) * (5**0.5 - 1) / 2 % 1))


class Orbit(NamedTuple):
    """`period` is in steps, or in loops for a flow; 0 is rest, and −1 means that none was found.

    `exact` says that it repeats already, and is not only closing in. `steps` is one period's,
    and inf if a flow makes no loops.
    """

    period: int = -1
    exact: bool = False
    steps: float = np.nan
    steady: bool = False
    growth: float = 1
    zero_one: float = np.nan


def _by_quarter(values: np.ndarray) -> np.ndarray:
    return values[len(values) % 4 :].reshape(4, -1, *values.shape[1:])


def _closing(gaps: np.ndarray, steps: np.ndarray) -> bool:
    """Say whether the gaps shrink through each quarter, and faster than 1/t."""
    largest, starts = _by_quarter(gaps).max(axis=1), _by_quarter(steps[: len(gaps)])[:, 0]
    return bool((np.diff(largest * starts) < 0).all())


def _repeat(points: np.ndarray, steps: np.ndarray, size: float, exact: float) -> tuple[int, bool]:
    """Return the least lag at which `points` repeat, or −1, and whether they do so exactly."""
    lags = np.arange(1, min(LONGEST_PERIOD, len(points) // 3) + 1)
    last = np.abs(points[-1] - points[-1 - lags]).max(axis=1) / size
    tolerances = (exact, 1e-4, 1e-2)
    for lag in sorted({int(lags[np.argmax(last <= x)]) for x in tolerances if (last <= x).any()}):
        gaps = np.abs(points[lag:] - points[:-lag]).max(axis=1) / size
        if gaps[-max(len(gaps) // 4, lag) :].max() <= exact:
            return lag, True
        if len(gaps) >= 4 and gaps[-lag:].max() <= 1e-2 and _closing(gaps, steps):
            return lag, False
    return -1, False


def _loops(y: Stretch, steps: np.ndarray) -> np.ndarray | None:
    """Return the points, with their step last, at which a smooth orbit starts each loop."""
    heights, spans = y - y.mean(axis=0), np.ptp(y, axis=0)
    rising = (heights[:-1] < 0) & (heights[1:] >= 0)
    counts = rising.sum(axis=0)
    lively = np.flatnonzero((spans > 0.01 * spans.max()) & (counts >= 3))
    if not lively.size:
        return np.empty((0, y.shape[1] + 1))

    def unevenness(state: np.intp) -> tuple[float, int]:
        gaps = np.diff(np.flatnonzero(rising[:, state]))
        return max(gaps.std() / gaps.mean(), 0.2), -counts[state]

    main = min(lively, key=unevenness)  # A spiky state may skip the small loops.
    if counts[main] * _SMOOTH > len(y):
        return None
    return crossings(np.column_stack([y, steps])[None], heights[None, :, main], True)[0]


def zero_one(series: np.ndarray, size: float) -> float:
    """Return Gottwald and Melbourne's K: near 0 for regular motion, and near 1 for chaos.

    The mean square displacements come from the autocorrelation. An oscillation of 0.1% of `size`
    is added to them, so that rounding and slow drift do not count.
    """
    if len(series) < 40:
        return np.nan
    lags = np.arange(np.clip(len(series) // 10, 10, 200))
    power = np.abs(np.fft.rfft(series - series.mean(), 2 * len(series))) ** 2
    correlation = np.fft.irfft(power)[lags] / (len(series) - lags) * np.where(lags, 2, 1)
    spread = (correlation * np.cos(np.outer(_FREQUENCIES, lags))).cumsum(axis=1).cumsum(axis=1)
    spread += 1e-6 * size**2 * len(lags) * np.sin(2**0.5 * lags)
    spread, lag = spread - spread.mean(axis=1, keepdims=True), lags - lags.mean()
    return float(np.median(spread @ lag / np.linalg.norm(spread, axis=1)) / np.linalg.norm(lag))


def scaled(y: Stretch, y0: Float[np.ndarray, " state"]) -> Stretch:
    """Return each state in units of its size. One that starts at 0 may hold rounding alone."""
    sizes = np.maximum(np.abs(y).max(axis=0), np.abs(y0))
    return np.asfortranarray(y) / np.where(y0, sizes, np.maximum(sizes, 1e-6 * sizes.max() or 1))


def unwound(y: Stretch, y0: Float[np.ndarray, " state"], periods: np.ndarray) -> Stretch:
    """Scale `y`, with the angles that turn put on circles, and clocks left out as if f read t."""
    runs = np.ptp(y, axis=0) > periods
    turns = 2 * np.pi * y[:, runs & (periods > 0)] / periods[runs & (periods > 0)]
    return np.hstack([scaled(y * ~runs, y0 * ~runs), np.cos(turns), np.sin(turns)])


def describe(y: Stretch, steps: np.ndarray, flow: bool, rounding: float) -> Orbit:
    """Describe the finite values `y` (step, state), in units of each state's scale."""
    speed = np.abs(np.diff(y, axis=0)).max(axis=1)
    still = np.ptp(_by_quarter(y)[-1], axis=0).max() <= 1e3 * rounding + 1e-9
    if still or _closing(speed, steps):
        return Orbit(0, bool(still), zero_one=0)
    sizes = _by_quarter(np.abs(y).max(axis=1)).max(axis=1)
    growth = sizes[-1] / max(sizes[0], 1e-300) if (np.diff(sizes) > 0).all() else 1
    early, size = (np.ptp(half, axis=0).max() for half in np.array_split(y, 2))
    loops = _loops(y, steps) if flow else None
    points, at = (y, steps) if loops is None else (loops[:, :-1], loops[:, -1])
    if len(points) < 4:
        return Orbit(steps=np.inf, growth=growth)
    if loops is not None:  # A forced system's loops may differ in their duration alone.
        durations = np.diff(at)
        points, at = np.column_stack([points[1:], size * durations / durations.mean()]), at[1:]
    steady = abs(early / size - 1) < (0.01 if loops is None else 0.05)
    # Between the steps of a flow, interpolation limits how exact a repeat can be.
    exact = 1e-7 + 100 * rounding / size if loops is None else 1e-3
    period, repeats = _repeat(points, at, size, exact)
    if loops is not None and not steady:  # A slow spiral nearly repeats as well.
        period = -1
    chaos = zero_one(points[:, np.ptp(points, axis=0).argmax()], size)
    duration = at[-1] - at[-1 - period] if period > 0 else np.nan
    return Orbit(period, repeats and period > 0, duration, steady, growth, chaos)


@np.errstate(all="ignore")
def died_out(y: Stretch, steps: np.ndarray, power: np.ndarray) -> np.ndarray:
    """Say which states are at zero or bound for it. `power` is the order with memory, else 1."""
    means, swings = _by_quarter(np.abs(y)).mean(axis=1), np.ptp(_by_quarter(y), axis=1)
    drops, fall = -np.diff(np.log(means), axis=0), means[-1] / means[0]
    # The limit's share of limit + C·t^−order. Just below a threshold it nears 1/2, but sinks.
    left = 1 + drops / np.diff(np.log(_by_quarter(steps[:, None] ** -power).mean(axis=1)), axis=0)
    sinks = (np.abs(left[-1]) < 0.45) & (left[-1] < left[0] * fall ** -(1 / 3))
    tail = ((np.abs(left.mean(axis=0)) < 0.15) | sinks) & (np.ptp(left, axis=0) < 0.3)
    exponential = (drops.sum(axis=0) > 1) & (drops[-1] > 0.9 * drops[0])
    bound = np.where(power < 1, tail & (swings[-1] < swings[0] * fall**0.5), exponential)
    gone = (means[-1] < 1e-30) | ((means[-1] < 1e-7) & (fall < 0.5))
    return gone | (bound & (drops > 0).all(axis=0))
