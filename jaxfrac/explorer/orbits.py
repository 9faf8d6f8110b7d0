"""One member: its run, and then its regime."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

import jaxfrac as jf
from jaxfrac.explorer.views import LENGTHS, View

_LONGEST, _DRAWN = 200_000, 2000  # steps that are looked at, and stretches that are drawn
_SWINGS = 25


class Orbit(NamedTuple):
    """The view's state over time, and against another state once it has settled."""

    t: np.ndarray
    y: np.ndarray
    since: float  # From here on, its swings can be told apart.
    settled: tuple[np.ndarray, np.ndarray]
    other: str  # or "" for the same state a step later


def orbit(problem: "jf.Problem", view: View, other: str) -> Iterator[Orbit | str]:
    """Yield the problem's own orbit, and then what there is to say of it."""
    own = view.arguments
    transient, length = int(own["transient"]), int(own.get("keep", own.get("steps", 0)))
    last = transient + max(length, 1000)
    first, place = (
        max(last - _LONGEST, 0),
        {key: own[key] for key in own.keys() & {"backend", "device"}},
    )
    run = jf.bifurcation(problem, transient=first, keep=last - first, **place)
    t, y = problem.t0 + problem.dt * np.arange(first + 1, last + 1), run[view.state].values
    steps, since = np.arange(len(y)), float(problem.t0)
    tail = steps[-min(last - transient, 5 * _DRAWN) :]
    if np.ptp(y[tail]) > 1e-3 * np.ptp(y):
        rises = tail[1:][np.diff(np.sign(y[tail] - y[tail].mean())) > 0]
        since = t[rises[-_SWINGS] if len(rises) > _SWINGS else tail[0]]
    else:  # It has come to rest, or failed. Show how.
        tail = np.union1d(steps[: 4 * _DRAWN], _extremes(y))
    pair = (y[tail], run[other].values[tail]) if other else (y[tail[:-1]], y[tail[:-1] + 1])
    rows = np.union1d(_extremes(y), tail)
    x, u, v = (np.where(np.abs(x) < 1e100, x, np.nan) for x in (y[rows], *pair))
    yield Orbit(t[rows], x, since, (u, v), other)
    if not run["ok"]:
        yield f"The run fails at step {int(run['failed_at']):,}."
    elif problem.tolerance is not None:
        yield "An exponent and a regime need a fixed step, not a tolerance."
    else:
        length = max(int(own.get("steps", max(length, LENGTHS["steps"]))), 100)
        found = jf.regimes(problem, transient=transient, steps=length, **place)
        period = f", with period {int(found['period'])}" * bool(found["period"])
        exponent = (
            f"{float(found['exponent']):.4g} ± {float(found['uncertainty']):.2g}".removesuffix(
                " ± nan"
            )
        )
        yield f"{found['regime'].item().capitalize()}{period}. Largest exponent {exponent}."


def _extremes(y: np.ndarray) -> np.ndarray:
    """Return the steps to draw: the least and the greatest of each stretch, so none is lost."""
    size = -(-len(y) // _DRAWN)
    stretches = np.pad(np.nan_to_num(y), (0, -len(y) % size), "edge").reshape(-1, size)
    rows = np.c_[stretches.argmin(axis=1), stretches.argmax(axis=1)]
    return np.unique(rows + size * np.arange(len(rows))[:, None])
