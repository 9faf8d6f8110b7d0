"""Lyapunov exponents, with their uncertainty."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from jaxfrac.analysis.tangents import Settings, growth
from jaxfrac.batch.datasets import check_names, dataset
from jaxfrac.batch.jobs import sweeping_job
from jaxfrac.batch.members import Members, read_members
from jaxfrac.batch.running import run_members
from jaxfrac.batch.work import Work
from jaxfrac.errors import InputError, one_of, true_or_false, whole_number
from jaxfrac.limits import check_output
from jaxfrac.problem import Problem, checked

_BLOCKS = 10  # The uncertainty comes from the averages over this many parts of the run.
_RUNNING = 200


@sweeping_job
def lyapunov(
    problem: Problem,
    sweep: Mapping[str, Any] | None = None,
    *,
    members: Mapping[str, Any] | None = None,
    transient: int,
    steps: int,
    count: int = 1,
    memory: str = "full",
    interval: int | None = None,
    running: bool = False,
) -> Callable[[], xr.Dataset]:
    """Return the largest Lyapunov exponents, averaged over the `steps` after the `transient`.

    Args:
        problem: What all members share. It needs no end.
        sweep: Values of each knob, which span a grid.
        members: In place of `sweep`, paired values.
        transient: The number of steps to discard.
        steps: The number of steps to average over.
        count: How many exponents, up to the number of states.
        memory: "full" keeps the whole past. "restart" forgets it every `interval` steps, as much
            of the literature does; the result then depends on the interval.
        interval: With full memory, the most steps between renormalisations, which has no effect
            on the result.
        running: Also return the estimate as it grows, over the dim `averaged` (steps).

    Returns:
        `exponent` (per unit time), `per_step` and `uncertainty` (the exponent's standard error,
        from block averages) over (*sweep, index), largest first; the Kaplan–Yorke `dimension`,
        which is NaN if it needs more exponents; and `ok` and `failed_at`.

    Examples:
        >>> import jaxfrac as jf
        >>> problem = jf.Problem(jf.models.henon, y0=(0.1, 0.1), scheme="map")
        >>> lyapunov(problem, transient=100, steps=200_000, count=2).exponent.values.round(2)
        array([ 0.42, -1.62])
    """
    grid = read_members(checked(problem), sweep, members)
    check_names(grid.knobs, ("uncertainty", "dimension", "running", "averaged"))
    memory = one_of("a kind of memory", memory, ("full", "restart"))
    true_or_false("running", running)
    transient, steps = whole_number("transient", transient, 0), whole_number("steps", steps, 1)
    interval = None if interval is None else whole_number("interval", interval, 1)
    count = whole_number("count", count, 1)
    _check_run(problem, grid, steps, count, memory, interval)
    parts = min(_RUNNING, steps // _BLOCKS * _BLOCKS) if running else _BLOCKS
    averaged = np.arange(1, parts + 1) * steps // parts
    total = whole_number("transient + steps", transient + steps, 1)
    check_output(grid.size * 8 * (count * (4 + running * parts) + 3), "Sweep fewer values")

    def run() -> xr.Dataset:
        marks = transient + np.concatenate([[0], averaged])
        restart = interval if memory == "restart" and problem.scheme.memory else None
        settings = Settings(
            count, restart or (total if problem.scheme.memory else 1), bool(restart)
        )
        first_try = interval or (8 if count > 1 else 64 if problem.dtype == np.float64 else 16)
        failed_at, per_step, error, dimension, *estimate = _measured(
            problem, grid, settings, marks, first_try, running
        )
        orders = [grid.spread(problem, f"order.{state}") for state in problem.model.states]
        # With memory the past is part of the state, which so has more exponents than there are y.
        finite = bool(restart) or not problem.scheme.memory or sum(x != 1 for x in orders) == 0
        dimension[(dimension == count) & ~np.asarray(finite & (count == len(orders)))] = np.nan
        dt = grid.spread(problem, "dt")[..., None]
        variables = {
            "exponent": (("index",), per_step / dt),
            "per_step": (("index",), per_step),
            "uncertainty": (("index",), np.divide(error, dt, out=error)),
            "dimension": ((), dimension),
        }
        coords = {"index": np.arange(count)}
        if running:
            variables["running"] = (("index", "averaged"), estimate[0] / dt[..., None])
            coords["averaged"] = averaged
        arguments = {"transient": transient, "steps": steps, "count": count, "memory": memory}
        arguments |= {"interval": interval, "running": running}
        return dataset("lyapunov", problem, grid, arguments, variables, failed_at, coords)

    return run


def _check_run(
    problem: Problem, grid: Members, steps: int, count: int, memory: str, interval: int | None
) -> None:
    states = problem.model.states
    if count > len(states):
        raise InputError(
            f"count is {count}, but {len(states)} states have {len(states)} exponents."
        )
    if steps < max(_BLOCKS, interval or 0):
        raise InputError(
            f"steps = {steps} is too short to give an exponent. It must be at least {_BLOCKS} and "
            "at least the interval, and thousands are usual."
        )
    if memory == "restart" and problem.scheme.memory:
        if interval is None:
            raise InputError('memory="restart" needs an interval, on which its result depends.')
        if any((grid.spread(problem, f"order.{state}") > 1).any() for state in states):
            raise InputError('above order 1 a restart would lose the slope. Use memory="full".')


def _measured(
    problem: Problem,
    grid: Members,
    settings: Settings,
    marks: np.ndarray,
    interval: int,
    running: bool,
) -> list[np.ndarray]:
    """Return `_estimates` but for the strain, which is dealt with here."""
    reduce = functools.partial(_estimates, marks.tolist(), running)

    def measure(members: Members, interval: int) -> list[np.ndarray]:
        shared = (marks.astype(np.int32), np.int32(interval))
        copies, output = 1 + settings.tangents, len(marks) * settings.tangents
        work = Work("lyapunov", growth, settings, shared, copies, output, reduce)
        arrays = run_members(problem, members, work)
        return [x.reshape(members.size, *x.shape[len(members.shape) :]) for x in arrays]

    strained, *found = measure(grid, interval)
    again = np.flatnonzero(strained)
    if again.size and interval > 1:  # Their tangents overflowed or collapsed within an interval.
        better = measure(grid.part(again), 1)[1:]
        for whole, part in zip(found, better, strict=True):
            whole[again] = part
    return [x.reshape(grid.shape + x.shape[1:]) for x in found]


def _estimates(marks: list[int], running: bool, arrays: Any) -> list[np.ndarray]:
    """Return strain, failure, exponents per step, their error, dimension and running estimates."""
    logs, failed_at, strained = arrays
    strained, averaged = strained & (failed_at < 0), np.array(marks[1:]) - marks[0]
    # A tangent can fail on a sound orbit, where f has an infinite slope.
    lost = (np.isnan(logs) | (logs == np.inf)).any(axis=-1)
    first_lost = np.where(lost.any(axis=-1), np.take(marks, lost.argmax(axis=-1)), -1)
    failed_at = np.where(failed_at < 0, first_lost, failed_at).astype(np.int32)
    logs = np.where(failed_at[:, None, None] < 0, logs[:, 1:].swapaxes(1, 2), np.nan).astype(float)
    largest_first = np.argsort(-logs.sum(axis=-1), axis=-1, kind="stable")
    logs = np.take_along_axis(logs, largest_first[..., None], axis=1)
    per_step = logs.sum(axis=-1) / averaged[-1]
    lengths = np.diff(averaged, prepend=0).reshape(_BLOCKS, -1).sum(axis=-1)
    with np.errstate(invalid="ignore", divide="ignore"):  # An exponent may be −∞.
        blocks = logs.reshape(*logs.shape[:-1], _BLOCKS, -1).sum(axis=-1) / lengths
        error = blocks.std(axis=-1, ddof=1) / np.sqrt(_BLOCKS)
        found = [strained, failed_at, per_step, error, _kaplan_yorke(per_step)]
    return [*found, logs.cumsum(axis=-1) / averaged] if running else found


def _kaplan_yorke(exponents: np.ndarray) -> np.ndarray:
    """Return k + (λ_1 + ... + λ_k)/|λ_{k+1}|, for the last k at which that sum is not negative."""
    count = exponents.shape[-1]
    expanding = exponents.cumsum(axis=-1) >= 0
    k = expanding.sum(axis=-1)
    following = np.take_along_axis(exponents, np.minimum(k, count - 1)[..., None], axis=-1)[..., 0]
    dimension = k + np.where(expanding, exponents, 0).sum(axis=-1) / np.abs(following)
    return np.where(k < count, dimension, count)
