"""Which knobs an outcome depends on, over their whole ranges."""

import re
import warnings
from collections.abc import Callable, Iterator, Mapping

import numpy as np
import xarray as xr

from jaxfrac._common.errors import InputError, listed, located, one_of, whole_number
from jaxfrac._common.limits import check_output
from jaxfrac._common.warnings import AccuracyWarning, IncompleteWarning
from jaxfrac.analysis.accuracy.large_steps import warn_of_large_step
from jaxfrac.analysis.sensitivity import indices
from jaxfrac.ensembles import Batch, MemberProgram, Members, Work, settings_key, version_at_jumps
from jaxfrac.ensembles.datasets import attributes
from jaxfrac.ensembles.members import read_ranges
from jaxfrac.ensembles.preparing import check_span, prepared
from jaxfrac.integrate.result import Result
from jaxfrac.integrate.status import Status
from jaxfrac.jobs import job
from jaxfrac.observers.formulas import read_formula
from jaxfrac.observers.measures import MEASURES, measured
from jaxfrac.observers.saved_steps import saves_for
from jaxfrac.problem import Problem
from jaxfrac.problem.views import steps_to_run

_QUANTILES = (0.025, 0.25, 0.5, 0.75, 0.975)
_TIMES, _MOST_KNOBS = 200, 1000
_GLANCES = 16  # at a run whose end alone counts, for the size of its rounding errors
_R0 = re.compile(r"\br(?:_?0|₀)(?!\w)", re.IGNORECASE)
_R0_ADVICE = (
    "The reproduction number is no value of a run. Type its formula in the parameters, or give "
    "jf.reproduction_number a sweep of them."
)


def _report(data: xr.Dataset) -> Iterator[str]:
    yield f"{int(data['runs']):,} runs, of which {int(data['failed']):,} failed."
    if "t" in data.dims:
        return
    names = [x for x in ("first", "total", "prcc") if x in data]
    for i in np.argsort(-abs(data[names[-1]].values)):
        own = data.isel(knob=i)
        parts = (
            f"{x} {own[x]:.3f} ({own[x + '_low']:.3f} to {own[x + '_high']:.3f})" for x in names
        )
        yield f"{own['knob'].item()}: {listed(parts)}"


@job("sensitivity", sweeps=False, draws=True, report=_report)
def sensitivity(
    batch: Batch,
    *,
    of: object,
    ranges: Mapping[str, object],
    measure: str = "final",
    method: str = "sobol",
    samples: int = 4096,
    seed: int = 0,
) -> Callable[[], xr.Dataset]:
    """Rank knobs by their effect on a formula, as all vary evenly over their ranges.

    Args:
        of: A formula, or a function of (t, y, p).
        ranges: {knob: (low, high)}.
        measure: What counts of each run: "final", "max", "min", "mean" or "time_of_max"; or "all",
            for indices at up to 201 times.
        method: "sobol", or "prcc" for partial rank correlations.
        samples: "prcc" makes so many runs. "sobol" rounds it up to a power of two, and makes
            that many for each knob and twice that many besides.
        seed: Fixes the design.

    Returns:
        `first` and `total`, or `prcc`, over the dim `knob`, each with a 95% interval, as from
        `first_low` to `first_high`; the measure's `band` over the dim `quantile`; and the numbers
        of `runs` and of those that `failed`.

    Examples:
        >>> import jaxfrac as jf
        >>> model = jf.Model.from_equations({"x": "a + 2*b"}, {"a": 0, "b": 0})
        >>> problem = jf.Problem(model, y0=[0], dt=0.5, t_end=1, scheme="euler")
        >>> sensitivity(problem, of="x", ranges={"a": (0, 1), "b": (0, 1)}).first.values.round(2)
        array([0.2, 0.8])
    """
    problem, seed = batch.problem, whole_number("seed", seed, 0, 2**63)
    measure = one_of("a measure", measure, MEASURES)
    method = one_of("a method", method, ("sobol", "prcc"))
    with located("of"):
        _check_for_r0(problem, of)
        formula = read_formula(problem, of)
    with located("ranges"):
        ends = _ends(problem, ranges, measure)
    count, last = len(ends.knobs), steps_to_run(problem)
    samples, copies = whole_number("samples", samples, count + 8, 2**30), 1
    if method == "sobol":
        samples, copies = 1 << (samples - 1).bit_length(), count + 2
    saves = saves_for(problem, -(-last // (_TIMES if measure == "all" else _GLANCES)))
    check_output(
        8 * samples * copies * (3 * count + _TIMES * (measure == "all") + 12), "Take fewer samples"
    )
    low, high = np.transpose([*ends.knobs.values()])
    design = low + (high - low) * indices.design(method, samples, count, seed)
    members = Members(dict(zip(ends.knobs, design.reshape(-1, count).T.copy(), strict=True)), True)
    problem = prepared(problem, _with_ends(members, ends))
    check_span(problem, members, last)
    batch = batch._replace(problem=problem, members=members)
    width = len(problem.model.language.places)
    program = MemberProgram(measured, (formula, measure, saves), output=saves.size * (width + 1))
    version = 1 if measure in ("final", "all") else version_at_jumps(problem)
    work = Work("sensitivity", program, key=settings_key(program), version=version)

    def run() -> xr.Dataset:
        warn_of_large_step(batch, last)
        result = batch.results(work)
        values, sizes, leaps = result.value
        if measure == "all" and not np.isfinite(values[:, 0]).all():  # as log(y), from y = 0
            values[:, 0] = np.nan
        ok = result.ok & np.isfinite(values[:, int(measure == "all") :]).all(axis=1)
        whole = ok.reshape(copies, samples).all(axis=0)
        _tell_of_failures(members, ok, whole, result)
        if problem.scheme.adapts and np.mean(leaps[ok] > 0.2) > 0.1:
            warnings.warn(
                f"`of` changes so much between points dt = {problem.dt:g} apart that its "
                f'"{measure}" is not resolved, whatever the tolerance. Give a smaller dt.',
                AccuracyWarning,
                stacklevel=4,
            )
        noise = _noise(problem, values[ok], 0 if measure == "time_of_max" else np.median(sizes[ok]))
        outcomes = values.reshape(copies, samples, -1)
        data = _estimated(method, design[:, whole], outcomes, whole, noise)
        # The copies after the first two are no new draws.
        band = np.quantile(values[: 2 * samples][ok[: 2 * samples]], _QUANTILES, axis=0)
        data = data.assign(band=(("quantile", "t"), band), runs=ok.size, failed=(~ok).sum())
        data = data.assign_coords(knob=[*map(str, ends.knobs)], quantile=[*_QUANTILES])
        times = problem.t0 + saves.steps() * problem.dt
        data = data.assign_coords(t=times) if measure == "all" else data.isel(t=0)
        arguments = {"of": of, "ranges": ends.knobs, "measure": measure, "method": method}
        attrs = attributes("sensitivity", problem, {**arguments, "samples": samples, "seed": seed})
        return data.assign_attrs(attrs, backend=batch.place.backend.ran_on)

    return run


def _check_for_r0(problem: Problem, of: object) -> None:
    """Keep a user who means the reproduction number from getting R_0, the start of a state R."""
    model = problem.model
    for name in _R0.findall(of) if isinstance(of, str) else ():
        if name in model.words.names or name.replace("₀", "0") in model.words.names:
            continue
        if name not in (f"{state}_0" for state in model.states):
            raise InputError(f'"{name}" is not a state or a parameter. {_R0_ADVICE}')
        if name == str(of).strip():
            warnings.warn(
                f'"{name}" is the start of {name[0]}. {_R0_ADVICE}', IncompleteWarning, stacklevel=5
            )


def _ends(problem: Problem, ranges: object, measure: str) -> Members:
    if not isinstance(ranges, Mapping) or not ranges:
        raise InputError('map each knob to (low, high), as in {"order": (0.7, 1)}.')
    whole_number("the number of knobs", len(ranges), 1, _MOST_KNOBS)
    if "dt" in ranges and (problem.t_end is not None or measure == "all"):
        raise InputError(
            "all runs take the same number of steps, so with dt they would end at different times. "
            'If you mean that, give steps in place of t_end, and a measure other than "all".'
        )
    return read_ranges(problem, ranges)


def _with_ends(members: Members, ends: Members) -> Members:
    return Members({x: np.append(members.knobs[x], ends.knobs[x]) for x in ends.knobs}, True)


def _tell_of_failures(
    members: Members,
    ok: np.ndarray,
    whole: np.ndarray,
    result: Result,
) -> None:
    if ok.all():
        return
    spans = (
        f"{knob} from {x[~ok].min():.4g} to {x[~ok].max():.4g}" for knob, x in members.knobs.items()
    )
    causes = (
        [] if result.status is None else [str(Status(x)) for x in np.unique(result.status) if x]
    )
    if (~ok & result.ok).any():
        causes.append("In some, `of` is not finite.")
    found = " ".join(
        [f"{(~ok).sum():,} of {ok.size:,} runs failed, with {listed(spans, 8)}.", *causes]
    )
    if whole.sum() < len(members.knobs) + 8:
        raise InputError(
            f"{found} Too few are left for an estimate. Narrow the ranges, or lower dt."
        )
    warnings.warn(
        f"{found} The indices rest on the {whole.sum():,} of {whole.size:,} samples without a "
        "failure, and so do not hold for the whole ranges.",
        IncompleteWarning,
        stacklevel=5,
    )


def _noise(problem: Problem, values: np.ndarray, size: float) -> np.ndarray:
    """Return by how much runs may differ at each time for no reason, given their largest `size`."""
    eps, own = np.finfo(problem.dtype).eps, np.median(np.abs(values[:1000]), axis=0)
    # A sum over the past keeps the rounding of its largest terms.
    noise = eps**0.8 * own + 100 * eps * size * (problem.scheme.memory or problem.scheme.adapts)
    return noise if problem.tolerance is None else noise + problem.tolerance[0] * own


def _estimated(
    method: str,
    design: indices.Design,
    outcomes: indices.Outcomes,
    whole: np.ndarray,
    noise: np.ndarray,
) -> xr.Dataset:
    """Return the indices at each time, or NaN where the runs differ by their errors alone."""
    names, wild = ("first", "total") if method == "sobol" else ("prcc",), 0
    found = np.full((len(names), 3, design.shape[2], len(noise)), np.nan)
    for times in np.array_split(np.arange(len(noise)), -(-len(noise) // 8)):  # to spare memory
        part = outcomes[..., times][:, whole].astype(float)
        least, low, high, most = np.quantile(part[0], (0, 0.25, 0.75, 1), axis=0)
        # Ranks give the smallest differences their full weight.
        spread = np.where((method == "prcc") & (high > low), high - low, most - least)
        if (varies := spread > noise[times]).any():
            part = part[..., varies]
            own = indices.sobol(part) if method == "sobol" else indices.prcc(design, part)
            found[..., times[varies]] = [own[name] for name in names]
            if method == "sobol":
                wild += indices.has_outlier(part).sum()
    if np.isnan(found[..., -1]).all():
        warnings.warn(
            f"{'by the end, ' * (len(noise) > 1)}the runs give the same value up to their errors, "
            'so there are no indices. If it has died away, try an earlier end, or measure="max".',
            IncompleteWarning,
            stacklevel=5,
        )
    if wild:
        warnings.warn(
            f"{f'at {wild} of the times, ' * (len(noise) > 1)}one run makes over a fifth of "
            "the variance, so neither the indices nor their intervals can be trusted. Take more "
            'samples, the logarithm in `of`, or method="prcc".',
            AccuracyWarning,
            stacklevel=5,
        )
    parts = (name + end for name in names for end in ("", "_low", "_high"))
    rows = found.reshape(-1, *found.shape[2:])
    return xr.Dataset({name: (("knob", "t"), x) for name, x in zip(parts, rows, strict=True)})
