"""One run."""

import warnings
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxfrac._common.errors import InputError
from jaxfrac._common.limits import check_output
from jaxfrac._common.types import Numbers, Rows
from jaxfrac._common.values import is_traced, is_transformed
from jaxfrac._common.warnings import AccuracyWarning
from jaxfrac.analysis.accuracy.first_jump import warn_of_first_jump
from jaxfrac.analysis.accuracy.large_steps import warn_of_large_step
from jaxfrac.backends.base import MemberProgram
from jaxfrac.backends.choice import Choice
from jaxfrac.backends.devices import read_devices
from jaxfrac.derivatives.saltation import hidden_switch_warning
from jaxfrac.ensembles import Batch, Members
from jaxfrac.ensembles.place import Place
from jaxfrac.ensembles.preparing import check_span, prepared
from jaxfrac.features.events.log import EventLog, first_room, with_all_times, with_traced_room
from jaxfrac.integrate.result import Result
from jaxfrac.jobs import job
from jaxfrac.observers.saved_steps import Saves, saves_for
from jaxfrac.observers.solution import Solution, solved
from jaxfrac.problem import Problem
from jaxfrac.problem.problem import checked
from jaxfrac.problem.times import are_in_run, read_times
from jaxfrac.problem.views import bare, has_code


def solving(
    backend: Choice, problem: Problem, save_every: object, times: object = None, warns: bool = False
) -> Callable[[], Solution]:
    """Check a run, and return it still to do. It `warns` of too large a step if it is to."""
    traced = is_transformed()
    chosen: tuple[Numbers, ...] = ()
    if times is None:
        saves = saves_for(problem, save_every)
    else:
        if save_every != 1:
            raise InputError("give times or save_every, not both.")
        problem, times, steps = read_times(problem, times)
        saves, chosen = Saves(0, 1, 1 if problem.scheme.adapts else max(steps, 3)), (times,)
    roomy = prepared(problem, Members({}))
    end = chosen[0][-1] - problem.t0 if chosen else None
    check_span(problem, Members({}), saves.last, end)
    size = 2 * (saves.size + sum(map(len, chosen))) * (len(problem.model.language.places) + 1)
    check_output(size * problem.dtype.itemsize, "Raise dt" if chosen else "Raise save_every")

    def attempt(problem: Problem, room: int) -> Result:
        return backend.one(MemberProgram(solved, (saves, room, traced), chosen), problem)

    def run() -> Solution:
        if warns and not traced:
            warn_of_large_step(Batch("solve", roomy, Members({}), Place(backend)), saves.last)
        if traced:
            widest = with_traced_room(bare(roomy))
            result = attempt(widest, first_room(widest, saves.last, traced))
        else:
            result = with_all_times(attempt, bare(roomy), first_room(problem, saves.last))
        (t, y, defined, firings), failed_at, status, steps = result
        y = _watched(problem, y) if traced and has_code(problem) else y
        if chosen and is_traced([chosen, problem]):
            inside = are_in_run(problem, *chosen)
            y, defined = jax.tree.map(lambda x: jnp.where(inside, x, jnp.nan), (y, defined))
        solution = Solution(
            t, y, failed_at, problem, saves.every, status, steps, not chosen, defined, firings
        )
        if warns and not traced:
            _refuse_endless(solution, firings)
            if chosen and not problem.scheme.adapts:
                _warn_of_times_between_jumps(solution)
        solution.attrs["backend"] = backend.ran_on
        return solution

    return run


def _refuse_endless(solution: Solution, firings: EventLog | None) -> None:
    for i in np.flatnonzero(firings.endless if firings else []):
        problem, speed, remedy = solution.problem, "", ""
        if not problem.scheme.adapts:
            speed, remedy = (
                f" or faster than steps of dt = {problem.dt:g} can follow,",
                " lower dt,",
            )
        raise InputError(
            f"event {i + 1} fires without end,{speed} near t = "
            f"{problem.t0 + int(solution.failed_at) * problem.dt:.6g}. Have it move the states "
            f"clear of its condition,{remedy} or end the run before then."
        )


def _warn_of_times_between_jumps(solution: Solution) -> None:
    """A step keeps only the states before its first jump and after its last."""
    problem, times = solution.problem, np.asarray(solution.t)
    pairs = zip(problem.model.language.events, solution.events, strict=True)
    jumps = np.unique(np.concatenate([[], *(x for event, x in pairs if not event.only_records)]))
    if len(jumps) < 2:
        return
    steps, tie = np.ceil((jumps - problem.t0) / problem.dt - 1e-9), 1e-6 * problem.dt
    following = np.searchsorted(jumps, times + tie).clip(0, len(jumps) - 1)
    between = (following > 0) & (jumps[following] > times + tie)
    between &= steps[following] == steps[following - 1]
    if between.any():
        warnings.warn(
            f"t = {times[between][0]:g} lies between two events in one step, and shows the states "
            "after both. Lower dt, or give a tolerance.",
            AccuracyWarning,
            stacklevel=4,
        )


def _watched(problem: Problem, y: Rows) -> Rows:
    """Return y, and warn of a hidden switch if it comes to be differentiated."""

    def derivative(ys: tuple[Rows], tangents: tuple[Rows]) -> tuple[Rows, Rows]:
        warn()
        return ys[0], tangents[0]

    same, warn = jax.custom_jvp(lambda y: y), hidden_switch_warning(problem)
    same.defjvp(derivative)
    return same(y)


@job("runs", sweeps=False, name="solve", shows_runs=True)
def _in_a_study(batch: Batch, save_every: int = 1, times: object = None) -> Callable[[], Solution]:
    return solving(batch.place.backend, batch.problem, save_every, times, warns=True)


def solve(
    problem: Problem, save_every: int = 1, *, times: object = None, backend: str = "auto"
) -> Solution:
    """Run one problem. This works under `jit`, `vmap`, `grad` and `jvp`.

    The first and last points are always saved, and one in `save_every` between them. Or give
    rising `times`, which set the end if the problem has none. On a grid, they are interpolated.
    `backend` is "auto", "fused" or "xla". Under a transformation this is always plain JAX.

    Examples:
        >>> import jaxfrac as jf
        >>> model = jf.Model.from_equations({"y": "-y"})
        >>> solution = solve(jf.Problem(model, y0=[1], order=0.5, dt=0.001, t_end=1))
        >>> print(f"{solution['y'][-1]:.5f}")
        0.42758
        >>> problem = jf.Problem(model, y0=[1], order=0.5, tolerance=1e-11)
        >>> print(f"{solve(problem, times=[0.001, 1])['y'][-1]:.10f}")
        0.4275835762
    """
    choice = Choice(read_devices(None), backend)
    run = solving(choice, checked(problem, concrete=False), save_every, times, warns=True)
    if not is_transformed():
        warn_of_first_jump(problem, Members({}))
    return run()
