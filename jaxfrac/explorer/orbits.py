"""One member: its run, and then its regime."""

import json
from collections.abc import Iterator
from typing import Any, NamedTuple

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
    """Yield the problem's own orbit, as far as the view follows it, and then its verdict."""
    own = view.arguments
    transient, length = int(own["transient"]), int(own.get("keep", own.get("steps", 0)))
    place = {key: own[key] for key in own.keys() & {"backend", "device"}}
    keep = min(transient + length, _LONGEST)
    run = jf.bifurcation(problem, transient=transient + length - keep, keep=keep, **place)
    t = problem.t0 + problem.dt * (transient + length - np.arange(keep)[::-1])
    yield _drawn(run, t, length, view.state, other, problem.scheme.flow)
    if not run["ok"]:
        yield f"The run fails at step {int(run['failed_at']):,}."
    else:
        try:  # A diagram's few steps are too few for a verdict.
            steps = max(int(own.get("steps", max(length, LENGTHS["steps"]))), 100)
            yield _verdict(problem, transient, steps, place)
        except jf.InputError:  # An input may end sooner.
            yield _verdict(problem, transient, max(length, 100), place)


def _drawn(run: Any, t: np.ndarray, length: int, state: str, other: str, flows: bool) -> Orbit:
    y, steps, since = run[state].values, np.arange(len(t)), t[0]
    tail = steps[-min(length, 5 * _DRAWN) :]
    if np.ptp(y[tail]) > 1e-3 * np.ptp(y):
        rises = tail[1:][np.diff(np.sign(y[tail] - y[tail].mean())) > 0]
        since = t[rises[-_SWINGS] if len(rises) > _SWINGS else tail[0] if len(rises) > 2 else 0]
    else:  # It has come to rest, or failed. Show how.
        tail = np.union1d(steps[: 4 * _DRAWN], _extremes(y))
    angles = json.loads(run.attrs["problem"])["model"].get("angles", ()) if flows else ()

    def values(name: str, rows: np.ndarray) -> np.ndarray:
        x = np.where(np.abs(run[name].values) < 1e100, run[name].values, np.nan)
        wraps = np.abs(np.diff(x[rows], prepend=x[rows[:1]])) > np.ptp(x) / 2
        return np.where(wraps & (name in angles), np.nan, x[rows])  # No line joins the two sides.

    rows, tail = np.union1d(_extremes(y), tail), tail if other else tail[:-1]
    pair = values(state, tail), values(other or state, tail + (not other))
    return Orbit(t[rows], values(state, rows), since, pair, other)


def _extremes(y: np.ndarray) -> np.ndarray:
    """Return the steps to draw: the least and the greatest of each stretch, so none is lost."""
    size = -(-len(y) // _DRAWN)
    stretches = np.pad(np.nan_to_num(y), (0, -len(y) % size), "edge").reshape(-1, size)
    rows = np.c_[stretches.argmin(axis=1), stretches.argmax(axis=1)]
    return np.unique(rows + size * np.arange(len(rows))[:, None])


def _verdict(problem: "jf.Problem", transient: int, steps: int, place: dict[str, Any]) -> str:
    found = jf.regimes(problem, transient=transient, steps=steps, **place)
    first, last = problem.t0 + problem.dt * np.array([transient, transient + steps])
    text = f"{found['regime'].item().capitalize()} from t = {first:.6g} to {last:.6g}"
    if found["period"]:
        text += f", with a period of {float(found['period_time']):.5g}"
        text += f" ({int(found['period'])} steps)" if not problem.scheme.flow else ""
    if not np.isnan(found["exponent"]):
        text += f". Largest exponent {float(found['exponent']):.4g}"
        text += f" ± {float(found['uncertainty']):.2g}".removesuffix(" ± nan")
    return f"{text}."
