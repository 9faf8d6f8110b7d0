"""Fit knobs to data."""

import itertools
import warnings
from collections.abc import Callable, Mapping

import numpy as np

from jaxfrac._common.errors import InputError, one_of, whole_number
from jaxfrac._common.limits import check_output
from jaxfrac._common.warnings import FitWarning
from jaxfrac.analysis.accuracy.first_jump import first_jump
from jaxfrac.analysis.accuracy.large_steps import large_step
from jaxfrac.derivatives.saltation import hidden_switch_warning
from jaxfrac.ensembles import Batch
from jaxfrac.ensembles.datasets import attributes
from jaxfrac.ensembles.preparing import prepared
from jaxfrac.inference.conclusions import concluded
from jaxfrac.inference.losses import read_loss
from jaxfrac.inference.observations import read_observations
from jaxfrac.inference.predictions import Predictor
from jaxfrac.inference.result import Fit
from jaxfrac.inference.search import Objective, Point, rescaled_starts, scattered_starts, search
from jaxfrac.inference.signs import negative_compartments, negative_means
from jaxfrac.inference.unknowns import Unknowns
from jaxfrac.inference.verdicts import aic, curves_of, noise_note, out_of_scale
from jaxfrac.jobs import job


@job("fit", reports_warnings=True, sweeps=False, report=lambda found: [str(found)])
def fit(
    batch: Batch,
    data: object,
    free: Mapping[str, object],
    loss: object = "squared",
    starts: int | None = None,
    seed: int = 0,
    *,
    errors: Mapping[str, object] | None = None,
    observe: Mapping[str, object] | None = None,
    experiments: Mapping[str, object] | None = None,
    intervals: str = "linear",
    samples: int = 200,
) -> Callable[[], Fit]:
    """Return the values of the `free` knobs that fit `data` best.

    The problem sets t0, the scheme and the knobs that are not free. The data set the end.

    Args:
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
    problem = batch.problem
    cells = read_observations(problem, data, observe, errors)
    unknowns = Unknowns(problem, free, cells.experiments, experiments)
    measure, count = read_loss(loss, cells, errors is not None), len(unknowns.names)
    if count > len(cells.value):
        raise InputError(
            f"there are more unknowns ({count}) than data ({len(cells.value)} values). Free fewer."
        )
    starts = whole_number("starts", max(32, 8 * count) if starts is None else starts, 1)
    samples, seed = whole_number("samples", samples, 20), whole_number("seed", seed, 0, 2**64)
    intervals = one_of("a kind of intervals", intervals, ("linear", "profile", "bootstrap"))
    predictor = Predictor(batch, cells, unknowns)
    outputs = len(predictor.times) * len(cells.formulas) * len(cells.experiments)
    each = outputs * (len(unknowns.knobs) + 1) + (len(cells.value) + count) * (count + 1)
    check_output(32 * each * max(starts, samples * (intervals == "bootstrap")), "Use fewer starts")
    arguments = {"free": free, "loss": loss, "starts": starts, "seed": seed, "errors": errors}
    arguments |= {"observe": observe, "experiments": experiments}
    arguments |= {"intervals": intervals, "samples": samples}

    def run() -> Fit:
        hidden_switch_warning(problem)()
        random, objective = np.random.default_rng(seed), Objective(predictor, measure, cells.value)
        scattered = scattered_starts(predictor, starts, random)
        places, costs, converged = search(predictor, measure, scattered)
        if unknowns.wide.any() and out_of_scale(objective, places[0], costs):
            scattered = rescaled_starts(objective, unknowns.values(places[0]), starts, random)
            places, costs, converged = search(predictor, measure, scattered, near=True)
        if not np.isfinite(costs[0]):
            raise InputError(
                f"all {starts} starts blew up, or gave values that the loss cannot take. "
                "Narrow the bounds"
                + ("." if problem.scheme.adapts else ", lower dt, or use an implicit scheme.")
            )
        found = Point(places[0], float(costs[0]))
        conclusion = concluded(objective, found, converged, scattered, intervals, samples, random)
        best, doubts = conclusion.best, conclusion.doubts
        agreeing = np.abs(costs - best.cost) <= 0.001 * best.cost + measure.negligible
        agreed = max(int(agreeing.sum()), 1)  # A refit that found a better optimum counts as one.
        if agreed == 1 < starts:
            doubts.append(
                "only one start reached this optimum, so there may be a better. Raise starts."
            )
        if costs.min() < 0.999 * best.cost - measure.negligible:
            doubts.append(
                f"a fit with the loss {costs.min():.6g} was passed over as an alias: it oscillates "
                "between the data's times, or is lost when dt is halved."
            )
        knobs, end = unknowns.by_experiment(best.places[None]), float(cells.t.max())
        problems = {
            label: problem.replace({knob: x[0, i] for knob, x in knobs.items()}, t_end=end)
            for i, label in enumerate(cells.experiments)
        }
        doubts += negative_means(best) + negative_compartments(best, list(problems.values()))
        if predictor.refines:
            texts = (
                large_step(batch._replace(problem=prepared(x, batch.members)), predictor.steps)
                for x in problems.values()
            )
            doubts.extend(itertools.islice(filter(None, texts), 1))
        doubts.extend(filter(None, [first_jump(next(iter(problems.values())), batch.members)]))
        for text in doubts:
            warnings.warn(text, FitWarning, stacklevel=3)
        names, first = unknowns.names, next(iter(problems.values()))
        return Fit(
            values=dict(zip(names, best.values.tolist(), strict=True)),
            stderr=dict(zip(names, best.stderr.tolist(), strict=True)),
            intervals=dict(zip(names, map(tuple, conclusion.ends.T.tolist()), strict=True)),
            correlation=best.correlation,
            loss=best.cost,
            aic=aic(best, best.cost, count),
            starts=starts,
            agreed=agreed,
            dropped=int(np.isinf(costs).sum()),
            order_1=conclusion.order_1,
            warnings=doubts,
            problems=problems,
            _details=curves_of(best, conclusion.refits)
            .assign(start=(("attempt", "knob"), unknowns.values(scattered)))
            .assign_attrs(attributes("fit", first, arguments), backend=batch.place.backend.ran_on)
            .assign_attrs(noise_note(best)),
        )

    return run
