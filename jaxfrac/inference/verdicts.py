"""What to make of an optimum: its doubts, its criterion and its curves."""

import numpy as np
import xarray as xr

from jaxfrac._common.errors import listed
from jaxfrac.ensembles.datasets import Variables
from jaxfrac.inference.search import Objective, PerMember
from jaxfrac.inference.uncertainty import Optimum
from jaxfrac.inference.unknowns import Places, Vector


def out_of_scale(objective: Objective, places: Vector, costs: PerMember) -> bool:
    """Say whether a search may have missed the magnitude of an unknown with wide bounds."""
    if np.isinf(costs[0]) or (costs <= 1.001 * costs[0] + objective.loss.negligible).mean() < 0.2:
        return True
    best, unknowns = Optimum(objective, places), objective.predictor.unknowns
    tiny = np.abs(best.values) < np.minimum(0.05 * unknowns.knee, 1e-3 * unknowns.far)
    return bool((unknowns.wide & (tiny | ~(best.spread < 0.25))).any())


def aic(best: Optimum, cost: float, unknowns: int) -> float:
    loss = best.objective.loss
    return float(loss.deviance(cost, best.size) + 2 * (unknowns + (not loss.known_variance)))


def noise_doubts(best: Optimum) -> list[str]:
    """Return a warning if the errors had to allow for other noise than the loss assumes."""
    if best.noise is None or not best.allows_for_noise:
        return []
    verb = "are" if best.noise.rejected else "may be"
    advice = "The noise is not what the loss assumes, or the model misses something."
    if best.noise.is_cumulative:
        advice = (
            "If the data are a running total, fit its increments, or the intervals may still be "
            "too narrow. If not, the model misses something."
        )
    return [
        f"the residuals {verb} {best.noise.causes()}. The standard errors, the intervals and any "
        f"test of the order allow for that, and the AIC does not. {advice}"
    ]


def noise_note(best: Optimum) -> dict[str, str]:
    """Return a result's "note", if the errors are the usual ones but the residuals belie them."""
    if best.noise is None or best.allows_for_noise or not best.too_sure:
        return {}
    causes = best.noise.causes()
    return {"note": f"the residuals are {causes}, so the true errors may be several times these."}


def doubts_of(best: Optimum, converged: bool) -> list[str]:
    names, vague, doubts = np.array(best.unknowns.names), best.vague(), []
    if (bound := best.on_bound(vague)).any():
        doubts.append(
            f"on a bound: {listed(names[bound])}. Widen it if you can; the errors assume none."
        )
    if vague.any():
        doubts.append(f"the data do not determine {listed(names[vague])} within the bounds.")
    if best.inert.any():
        doubts.append(f"not fitted: {listed(names[best.inert])}, in which the loss has no slope.")
    if best.objective.predictor.refines:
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
    return doubts


def _linear_band(best: Optimum, values: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """Return the ends of the 95% band by the delta method, for the log loss on its scale."""
    loss = best.objective.loss
    with np.errstate(all="ignore"):
        errors = np.sqrt(np.abs(((slopes @ best.covariance) * slopes).sum(axis=-1)))
        reach = np.multiply.outer([-1, 1], np.median(best.quantile) * errors)
        ends = values * np.exp(reach / values) if loss.name == "log" else values + reach
    return np.maximum(ends, np.minimum(values, 0)) if loss.needs_positive else ends


def _bootstrap_band(best: Optimum, refits: Places) -> np.ndarray:
    """Return the middle 95% of the refits' curves, leaving out those that blow up."""
    curves = best.objective.predictor.curve_values(np.vstack([best.places, refits]))
    finite = np.isfinite(curves)
    sound = (finite | ~finite[0]).all(axis=(1, 2, 3))
    with np.errstate(invalid="ignore"):
        return np.quantile(curves[sound], (0.025, 0.975), axis=0)


def curves_of(best: Optimum, refits: Places | None) -> xr.Dataset:
    """Return the data with their fitted values, and the curves with a 95% band.

    The band is that of the bootstrap's `refits`, if there are any.
    """
    predictor, loss = best.objective.predictor, best.objective.loss
    cells, fitted = predictor.cells, best.fitted
    values, slopes = (x[0] for x in predictor.curves(best.places[None]))
    ends = _linear_band(best, values, slopes) if refits is None else _bootstrap_band(best, refits)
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
    variables: Variables = {name: (("cell",), x) for name, x in by_cell.items()}
    variables |= {name: (("experiment", "t", "observable"), x) for name, x in curves.items()}
    coords = {"experiment": experiments, "t": predictor.curve, "observable": observables}
    return xr.Dataset(variables, coords)
