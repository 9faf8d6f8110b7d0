"""An estimate of the error of a study's runs, from a few of them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxfrac.analysis.accuracy.reference import but_for_timing, reference
from jaxfrac.backends.choice import Choice
from jaxfrac.ensembles.members import read_members
from jaxfrac.jobs.compare import read_variants
from jaxfrac.jobs.solve import solving
from jaxfrac.problem import Problem, altered
from jaxfrac.problem.times import read_times
from jaxfrac.problem.tolerance import finest
from jaxfrac.problem.views import steps_to_run

_MEMBERS, _MOST_POINTS = 3, 20_000
_LOST = 0.05  # of a state's range


class _Error(NamedTuple):
    """A run's largest error, as a share of its state's range, and when the run is lost for good."""

    share: float
    size: float
    state: str
    at: float
    lost_at: float


def step_error(
    problem: Problem, arguments: Mapping[str, Any], backend: Choice
) -> tuple[dict[str, float], list[str]]:
    """Return attributes for the result of a job of runs, and what to say of them."""
    problems = [
        x for x in _samples(problem, arguments) if x.scheme.flow and x.dt != x.scheme.map_step
    ]
    errors = [_error(backend, x, int(arguments.get("save_every", 1))) for x in problems]
    if not (found := [error for error in errors if error]):
        return {}, []
    worst, lost_at = max(found), min(error.lost_at for error in found)
    attrs = {"step_error": worst.size, "step_error_share": worst.share}
    percent = f"{float(f'{100 * worst.share:.2g}'):g}" if worst.share > 1e-5 else "under 0.001"
    lines = [
        f"Error of the steps, estimated from {len(found)} run{'s' * (len(found) > 1)}: up to "
        f"{worst.size:.2g} in {worst.state} ({percent}% of its range), at t = {worst.at:.6g}."
    ]
    if lost_at < np.inf:
        attrs["trusted_until"] = lost_at
        lines.append(
            "It is far off from its first step. Lower dt, or give a tolerance."
            if lost_at <= problem.t0
            else f"It can be trusted up to t = {lost_at:.6g}, where its error passes "
            f"{_LOST:.0%} of a range. If it is chaotic, finer steps add little time, but its "
            "statistics may hold."
        )
    return attrs, lines


def _samples(problem: Problem, arguments: Mapping[str, Any]) -> list[Problem]:
    if "variants" in arguments:
        return [problem.replace(x) for x in read_variants(arguments["variants"]).values()]
    if "times" in arguments:
        problem, times, _ = read_times(problem, arguments["times"])
        return [problem.replace(t_end=times[-1])] if times[-1] > problem.t0 else []
    grid = read_members(problem, arguments.get("sweep"), arguments.get("members"))
    numbers = np.unique(np.linspace(0, grid.size - 1, _MEMBERS).astype(int))
    knobs = grid.at(numbers)
    some = [problem.replace({k: x[i] for k, x in knobs.items()}) for i in range(len(numbers))]
    return [] if "dt" in knobs else some  # A sweep over dt shows its effect itself.


def _error(backend: Choice, problem: Problem, save_every: int) -> _Error | None:
    """Return None for a run that fails, which its result says already."""
    steps = steps_to_run(problem)
    every = min(max(save_every, -(-steps // _MOST_POINTS)), steps)
    run = solving(backend, problem, every)()
    t, y = np.asarray(run.t, float), np.asarray(run.y, float)
    if not run.ok:
        return None
    if problem.tolerance is not None:
        finer = problem.tolerance[0] >= 100 * finest(problem.dtype)
        other = altered(problem, tolerance=problem.tolerance * (0.01 if finer else 10))
        truth = np.asarray(solving(backend, other, every)().y)
    elif (found := reference(backend, problem, t)) is not None:
        truth = found
    else:  # At worst, the error is in proportion to the step.
        halved = altered(problem, dt=problem.dt / 2, steps=2 * steps)
        truth = 2 * np.asarray(solving(backend, halved, 2 * every)().y) - y
    if not np.isfinite(truth).all():
        return None
    ranges = np.maximum(np.ptp(truth, axis=0), 1e-3 * np.abs(truth).max(axis=0))
    ranges = np.maximum(ranges, 1e-12 * ranges.max())  # A state may be mere rounding.
    errors = but_for_timing(problem, np.abs(y - truth))
    shares = errors / np.where(ranges > 0, ranges, 1)
    i, state = np.unravel_index(shares.argmax(), shares.shape)
    lost = (shares > _LOST).any(axis=1)
    lost_at = t[max(int(lost.argmax()) - 1, 0)] if lost[3 * len(t) // 4 :].any() else np.inf
    return _Error(
        shares[i, state], float(errors[i, state]), problem.model.states[state], t[i], float(lost_at)
    )
