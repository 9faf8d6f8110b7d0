"""Fit knobs to data."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import chdtrc, fdtrc

from jaxfrac.batch.datasets import attributes
from jaxfrac.batch.jobs import job
from jaxfrac.errors import InputError, listed, one_of, whole_number
from jaxfrac.fitting.losses import read_loss
from jaxfrac.fitting.observations import read_observations
from jaxfrac.fitting.predictions import Predictor
from jaxfrac.fitting.result import Fit
from jaxfrac.fitting.search import Objective, PerMember, rescaled_starts, scattered_starts, search
from jaxfrac.fitting.uncertainty import Optimum
from jaxfrac.fitting.unknowns import Places, Unknowns, Vector
from jaxfrac.limits import check_output
from jaxfrac.problem import Problem, checked


@job
def fit(
    problem: Problem,
    data: Any,
    free: Mapping[str, Any],
    loss: Any = "squared",
    starts: int | None = None,
    seed: int = 0,
    *,
    errors: Mapping[str, Any] | None = None,
    observe: Mapping[str, Any] | None = None,
    experiments: Mapping[str, Any] | None = None,
    intervals: str = "linear",
    samples: int = 200,
) -> Callable[[], Fit]:
    """Return the values of the `free` knobs that fit `data` best.

    Args:
        problem: It sets t0, dt, the scheme and the knobs that are not free. The data set the end.
        data: From `jf.read_data`, or a DataFrame with times in "t" or its index. Each other column
            is named by a state or a formula. For several experiments, give {label: data} or a
            column "experiment".
        free: {knob: (low, high)}. Each experiment gets its own free starting values.
        loss: "squared", "log", "weighted", "poisson", or a function of (fitted, observed) that
            returns a cost.
        starts: How many; by default 8 for each unknown, and at least 32.
        seed: The same seed gives the same result.
        errors: For "weighted": {column: its standard deviation, or the column that holds it}.
        observe: {column: formula, or function of (t, y, p)} for a column that is no state.
        experiments: {label: {knob: value}}, for what is known and differs between experiments.
        intervals: "linear" (from the standard errors), "profile" or "bootstrap".
        samples: The size of the bootstrap.

    Examples:
        >>> import jaxfrac as jf
        >>> decay = jf.Model.from_equations({"y": "-k*y"}, {"k": 1})
        >>> problem = jf.Problem(decay, [100], dt=0.01, scheme="rk4")
        >>> counts = {"t": [1, 2, 3, 5], "y": [61, 36, 23, 8]}
        >>> print(f"{fit(problem, counts, {'k': (0.01, 10)}).values['k']:.2f}")
        0.50
    """
    cells = read_observations(checked(problem), data, observe, errors)
    unknowns = Unknowns(problem, free, cells.experiments, experiments)
    measure, count = read_loss(loss, cells, errors is not None), len(unknowns.names)
    if count > len(cells.value):
        raise InputError(
            f"there are more unknowns ({count}) than data ({len(cells.value)} values). Free fewer."
        )
    starts = whole_number("starts", max(32, 8 * count) if starts is None else starts, 1)
    samples, seed = whole_number("samples", samples, 20), whole_number("seed", seed, 0, 2**64)
    intervals = one_of("a kind of intervals", intervals, ("linear", "profile", "bootstrap"))
    predictor = Predictor(problem, cells, unknowns)
    each = len(predictor.times) * len(cells.formulas) * len(cells.experiments) * (count + 1)
    check_output(32 * each * max(starts, samples * (intervals == "bootstrap")), "Use fewer starts")
    arguments = {"free": free, "loss": loss, "starts": starts, "seed": seed, "errors": errors}
    arguments |= {"observe": observe, "experiments": experiments}
    arguments |= {"intervals": intervals, "samples": samples}

    def run() -> Fit:
        random, objective = np.random.default_rng(seed), Objective(predictor, measure, cells.value)
        scattered = scattered_starts(predictor, starts, random)
        places, costs, converged = search(predictor, measure, scattered)
        if unknowns.wide.any() and _out_of_scale(objective, places[0], costs):
            scattered = rescaled_starts(objective, unknowns.values(places[0]), starts, random)
            places, costs, converged = search(predictor, measure, scattered)
        if not np.isfinite(costs[0]):
            raise InputError(
                f"all {starts} starts blew up, or gave values that the loss cannot take. "
                "Narrow the bounds, lower dt, or use an implicit scheme."
            )
        best = Optimum(objective, places[0])
        ends = (
            best.bootstrap(samples, random)
            if intervals == "bootstrap"
            else getattr(best, intervals)()
        )
        agreed = int((np.abs(costs - costs[0]) <= 0.001 * costs[0] + measure.negligible).sum())
        doubts = _doubts(best, converged, lonely=agreed == 1 < starts)
        if costs.min() < 0.999 * costs[0] - measure.negligible:
            doubts.append(
                f"a fit with the loss {costs.min():.6g} was passed over as an alias: it oscillates "
                "between the data's times."
            )
        for text in doubts:
            warnings.warn(text, stacklevel=3)
        knobs, end = unknowns.by_experiment(places[:1]), float(cells.t.max())
        problems = {
            label: problem.replace({knob: x[0, i] for knob, x in knobs.items()}, t_end=end)
            for i, label in enumerate(cells.experiments)
        }
        names, first = unknowns.names, next(iter(problems.values()))
        return Fit(
            values=dict(zip(names, best.values.tolist(), strict=True)),
            stderr=dict(zip(names, best.stderr.tolist(), strict=True)),
            intervals=dict(zip(names, map(tuple, ends.T.tolist()), strict=True)),
            correlation=best.correlation,
            loss=best.cost,
            aic=_aic(best, best.cost, count),
            starts=starts,
            agreed=agreed,
            dropped=int(np.isinf(costs).sum()),
            order_1=_against_order_1(best, scattered),
            warnings=doubts,
            problems=problems,
            _details=_curves(best)
            .assign(start=(("attempt", "knob"), unknowns.values(scattered)))
            .assign_attrs(attributes("fit", first, arguments)),
        )

    return run


def _out_of_scale(objective: Objective, places: Vector, costs: PerMember) -> bool:
    """Say whether a search may have missed the magnitude of an unknown with wide bounds."""
    if np.isinf(costs[0]) or (costs <= 1.001 * costs[0] + objective.loss.negligible).mean() < 0.2:
        return True
    best, unknowns = Optimum(objective, places), objective.predictor.unknowns
    tiny = np.abs(best.values) < np.minimum(0.05 * unknowns.knee, 1e-3 * unknowns.far)
    return bool((unknowns.wide & (tiny | ~(best.spread < 0.25))).any())


def _aic(best: Optimum, cost: float, unknowns: int) -> float:
    loss = best.objective.loss
    return float(loss.deviance(cost, best.size) + 2 * (unknowns + (not loss.known_variance)))


def _against_order_1(best: Optimum, scattered: Places) -> dict[str, float] | None:
    """Fit again with the free orders at 1, and test the difference: by F, or by χ² if it can."""
    unknowns, loss, orders = best.unknowns, best.objective.loss, best.unknowns.is_order
    if not orders.any():
        return None
    starts = np.vstack([best.places, scattered[1 : max(len(scattered) // 2, 1)]])
    starts[:, orders] = (1 - unknowns.low[orders]) / (unknowns.high - unknowns.low)[orders]
    cost = float(search(best.objective.predictor, loss, starts, held=orders)[1][0])
    gain, fewer = max(cost - best.cost, 0), int(orders.sum())
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = np.float64(gain) / fewer / best.variance
    p = float(chdtrc(fewer, gain) if loss.known_variance else fdtrc(fewer, best.freedom, ratio))
    aic = _aic(best, cost, len(orders) - fewer)
    return {"loss": cost, "aic": aic, "p_value": p, "support": p < 0.05}


def _doubts(best: Optimum, converged: bool, lonely: bool) -> list[str]:
    names, problem = np.array(best.unknowns.names), best.objective.predictor.problem
    doubts = []
    vague = best.vague()
    if (bound := best.on_bound(vague)).any():
        doubts.append(
            f"on a bound: {listed(names[bound])}. Widen it if you can; the errors assume none."
        )
    if vague.any():
        doubts.append(f"the data do not determine {listed(names[vague])} within the bounds.")
    if best.inert.any():
        doubts.append(f"not fitted: {listed(names[best.inert])}, in which the loss has no slope.")
    if problem.scheme.flow and "dt" not in best.unknowns.knobs:
        shift = np.abs(best.shift_at_half_step())
        if (moved := ~(shift <= np.fmax(2 * best.slack, 1e-4 * np.abs(best.values)))).any():
            moves = (
                f"{name} by {x:.2g}" for name, x in zip(names[moved], shift[moved], strict=True)
            )
            doubts.append(f"halving dt moves {listed(moves)}. Fit again with a smaller dt.")
    if best.objective.predictor.aliased(best.places[None])[0]:
        doubts.append("the fit oscillates between the data's times, so it may be an alias.")
    if not converged and best.falls():
        doubts.append("the search was still going down when it stopped.")
    if lonely:
        doubts.append(
            "only one start reached this optimum, so there may be a better. Raise starts."
        )
    return doubts


def _curves(best: Optimum) -> xr.Dataset:
    """Return the data with their fitted values, and the curves with a 95% band."""
    predictor, loss = best.objective.predictor, best.objective.loss
    cells, fitted = predictor.cells, best.fitted
    values, slopes = (x[0][:, predictor.at_curve] for x in predictor.everything(best.places[None]))
    with np.errstate(all="ignore"):
        band = best.quantile * np.sqrt(best.variance * ((slopes @ best.inverse) * slopes).sum(-1))
        ends = values - band, values + band
        if loss.name == "log":
            ends = values * np.exp(-band / values), values * np.exp(band / values)
    observables, experiments = np.array(list(cells.formulas)), np.array(cells.experiments)
    by_cell = {
        "cell_t": cells.t,
        "cell_observable": observables[cells.observable],
        "cell_experiment": experiments[cells.experiment],
        "observed": cells.value,
        "error": cells.error,
        "fitted": fitted,
        "residual": loss.residuals(fitted, cells.value),
    }
    curves = {"curve": values, "curve_low": ends[0], "curve_high": ends[1]}
    variables: dict[str, Any] = {name: ("cell", x) for name, x in by_cell.items()}
    variables |= {name: (("experiment", "t", "observable"), x) for name, x in curves.items()}
    coords = {"experiment": experiments, "t": predictor.curve, "observable": observables}
    return xr.Dataset(variables, coords)
