"""How a run's error falls with the step size."""

from collections.abc import Callable, Mapping, Sequence

import jax.numpy as jnp
import numpy as np
import xarray as xr

from jaxfrac._common.errors import InputError, located, unknown
from jaxfrac._common.values import as_number
from jaxfrac._common.values import by_state as values_by_state
from jaxfrac.analysis.accuracy.reference import but_for_timing, reference
from jaxfrac.backends.choice import Choice
from jaxfrac.ensembles import Batch
from jaxfrac.ensembles.datasets import by_state, check_names
from jaxfrac.ensembles.members import Members, read_members
from jaxfrac.ensembles.preparing import check_span
from jaxfrac.integrate.result import Result
from jaxfrac.jobs import job
from jaxfrac.jobs.solve import solving
from jaxfrac.language.expressions import Expression
from jaxfrac.language.mittag_leffler import mittag_leffler
from jaxfrac.language.scope import Scope
from jaxfrac.observers.solution import Solution
from jaxfrac.problem import Knob, Problem, altered
from jaxfrac.problem.systems import wide_params
from jaxfrac.problem.views import steps_to_run

_PARTS = ("error", "observed_order", "max_error", "max_error_at", "max_error_order")
_MOST_NUMBERS = 1_000_000  # A longer run is thinned.


def _report(data: xr.Dataset) -> list[str]:
    dt, error, at = (data[name].values for name in ("dt", "max_error", "max_error_at"))
    return [
        f"Largest error along the run, against {data.attrs['reference']}:",
        *(
            f"  dt = {dt[i]:g}: {error[i]:.2g}, at t = {at[i]:g}"
            for i in np.flatnonzero(np.isfinite(error))
        ),
        "Choose a dt whose error you can bear, or give the problem a tolerance.",
    ]


@job(
    "convergence",
    sweeps=False,
    report=_report,
    needs_grid="it measures how the error on a grid falls with dt",
)
def convergence(
    batch: Batch, dt: Sequence[float] | None = None, *, exact: object = None
) -> Callable[[], xr.Dataset]:
    """Solve a problem at several step sizes, and find the error along the run and at its end.

    Args:
        dt: The step sizes; by default the problem's own, halved four times. One that does not
            divide the run is lowered until it does.
        exact: The solution at the end: a function of t, its values, or {state: formula in t},
            which may use `mittag_leffler(z, alpha, beta)`. By default the finest run stands in.

    Returns:
        Over `dt`, largest first: each state's last value, the largest `error` among them, and the
        `observed_order` between each step size and the one before it. `max_error` is the largest
        along the run, at the time `max_error_at`, with its `max_error_order`. It is taken against a
        run to a tolerance, or where there is none the finest run, as `attrs["reference"]` says.
        An order allows for the finest run's own error when that stands in for the solution.

    Examples:
        >>> import jaxfrac as jf
        >>> decay = jf.Model.from_equations({"y": "-y"})
        >>> problem = jf.Problem(decay, y0=[1], dt=0.01, t_end=1, scheme="euler")
        >>> errors = convergence(problem, [0.01, 0.005], exact={"y": "exp(-t)"})
        >>> errors.observed_order.values.round(2)
        array([nan,  1.])
    """
    problem, steps = batch.problem, steps_to_run(batch.problem)
    if problem.scheme.iterates:
        raise InputError('the scheme "map" has no step size to converge in.')
    check_names(problem.model.states, _PARTS)
    end = problem.t_end if problem.t_end is not None else float(problem.t0 + steps * problem.dt)
    given = problem.dt / 2 ** np.arange(5) if dt is None else dt
    given = read_members(problem, {"dt": given}).knobs[Knob("dt")]
    counts = np.unique([problem.replace(dt=h, t_end=end).steps or 0 for h in given])
    if len(counts) < (fewest := 3 if exact is None else 2):
        raise InputError(f"an order needs {fewest} different step sizes here. Give more in dt.")
    with located("exact"):
        truth = None if exact is None else _exact_values(problem, exact, end)
    sizes = (end - problem.t0) / counts
    check_span(problem, batch.members, steps)

    def run() -> xr.Dataset:
        pairs = zip(sizes, counts, strict=True)
        problems = [altered(problem.replace({"dt": h}), steps=int(n)) for h, n in pairs]
        backend, thinning = batch.place.backend, -(-counts * len(problem.y0) // _MOST_NUMBERS)
        runs = [solving(backend, *pair)() for pair in zip(problems, thinning, strict=True)]
        values = np.array([run.y[-1] for run in runs], np.float64)
        if truth is None:
            error = np.append(np.abs(values[:-1] - values[-1]).max(axis=1), np.nan)
        else:
            error = np.abs(values[:, list(truth)] - list(truth.values())).max(axis=1)
        largest, at, by_tolerance = _along(backend, runs)
        found = [error, _orders(sizes, error, truth is not None), largest, at]
        found.append(_orders(sizes, largest, by_tolerance))
        variables = by_state(problem, (), values)
        variables |= {name: ((), x) for name, x in zip(_PARTS, found, strict=True)}
        failed_at = np.array([run.failed_at for run in runs])
        arguments = {"exact": exact, "t_end": end}
        swept = batch._replace(members=Members({Knob("dt"): sizes}))
        against = "a tolerance" if by_tolerance else "the finest run"
        return swept.dataset(arguments, variables, Result(None, failed_at)).assign_attrs(
            reference=against
        )

    return run


def _along(backend: Choice, runs: list[Solution]) -> tuple[np.ndarray, np.ndarray, bool]:
    """Return each run's largest error, its time, and whether the truth was solved for."""
    ts, ys = ([np.asarray(getattr(run, x), float) for run in runs] for x in "ty")
    times = np.unique(np.concatenate(ts))
    solved = reference(backend, runs[-1].problem, times)
    times, truth = (ts[-1], ys[-1]) if solved is None else (times, solved)
    largest, at = np.full((2, len(runs)), np.nan)
    for i, (t, y) in enumerate(zip(ts[: len(runs) - (solved is None)], ys, strict=False)):
        errors = np.abs(y.T - [np.interp(t, times, column) for column in truth.T])
        errors = but_for_timing(runs[i].problem, errors.T).max(axis=1)
        largest[i], at[i] = errors.max(), t[errors.argmax()]
    return largest, at, solved is not None


def _orders(sizes: np.ndarray, errors: np.ndarray, exact: bool) -> np.ndarray:
    pairs = (slice(i, i + 2) for i in range(len(sizes) - 1))
    return np.array(
        [np.nan, *(_order(sizes[i], errors[i], 0 if exact else sizes[-1]) for i in pairs)]
    )


def _exact_values(problem: Problem, exact: object, t: float) -> dict[int, float]:
    """Return the exact values at `t`, by the index of their state."""
    states = problem.model.states
    exact = exact(np.float64(t)) if callable(exact) else exact
    if isinstance(exact, str) and len(states) == 1:
        exact = {states[0]: exact}
    if not isinstance(exact, Mapping) or not exact:
        return dict(enumerate(values_by_state("the solution", exact, states)))
    values = {}
    for state, value in exact.items():
        if state not in states:
            raise unknown(state, "a state", states)
        known = {**problem.params, "t": t, "order": problem.order[states.index(state)]}
        if isinstance(value, str):
            own = {"mittag_leffler": (mittag_leffler, 2, 3)}
            formula = Expression(value, problem.model.words.names, own)
            problem.model.language.check_free(formula, "it", of_time=False)
            scope = Scope(problem.model.language, wide_params(problem), jnp.asarray(t, float))
            value = scope(formula, **known)
        values[states.index(state)] = float(as_number(state, value))
    return values


def _order(sizes: np.ndarray, errors: np.ndarray, finest: float) -> float:
    """Return the p for which two errors are in proportion to dt^p − finest^p."""
    if not (errors > 0).all():
        return np.nan
    ratio = np.log(errors[0] / errors[1])
    if not finest:
        return float(ratio / np.log(sizes[0] / sizes[1]))

    from scipy.optimize import brentq  # Slow to import.

    def mismatch(p: float) -> float:
        coarse, fine = np.expm1(p * np.log(sizes / finest))
        return float(np.log(coarse / fine) - ratio)

    return brentq(mismatch, -10, 11.1) if mismatch(-10) < 0 < mismatch(11.1) else np.nan
