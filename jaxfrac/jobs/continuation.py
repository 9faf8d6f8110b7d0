"""The branches of equilibria over a knob, and their special points."""

import json
import warnings
from collections.abc import Callable, Iterator

import jax
import numpy as np
import xarray as xr

from jaxfrac._common.errors import InputError, listed
from jaxfrac._common.warnings import AccuracyWarning, IncompleteWarning
from jaxfrac.analysis.continuation import seed_values
from jaxfrac.analysis.continuation.curves import Curve
from jaxfrac.analysis.continuation.pseudo_arclength import reversed_, traced
from jaxfrac.analysis.continuation.scheme_on_branches import scheme_warning
from jaxfrac.analysis.continuation.special_points import Marked, distinct, with_special_points
from jaxfrac.analysis.equilibria.rest_states import names_at_rest, order_table
from jaxfrac.analysis.equilibria.roots import Box
from jaxfrac.analysis.equilibria.search import MOST_ROOTS, check_autonomous, read_box
from jaxfrac.ensembles import Batch
from jaxfrac.ensembles.datasets import Variables, by_state, check_names
from jaxfrac.ensembles.members import read_ranges
from jaxfrac.ensembles.preparing import prepared
from jaxfrac.jobs import job
from jaxfrac.problem import Knob, Problem

_PARTS = ("value", "stable", "kind", "at", "at_state", "branch", "point", "bifurcation", "state")
_ROUNDS, _MOST_SHOWN = 4, 40


def _report(data: xr.Dataset) -> Iterator[str]:
    count, knob = data.sizes["branch"], json.loads(data.attrs["arguments"])["knob"]
    yield f"{count} branch{'es' * (count != 1)}." if count else "No equilibrium was found."
    for i in range(min(data.sizes["bifurcation"], _MOST_SHOWN)):
        own = data.isel(bifurcation=i)
        place = zip(own["state"].values, own["at_state"].values, strict=True)
        states = listed((f"{name} = {x:.6g}" for name, x in place), 8)
        yield f"{own['kind'].item()} at {knob} = {own['at'].item():.8g}: {states}"
    if data.sizes["bifurcation"] > _MOST_SHOWN:
        yield f"The result has {data.sizes['bifurcation'] - _MOST_SHOWN} more."


@job("branches", sweeps=False, steps=False, report=_report)
def continuation(
    batch: Batch, knob: str, *, between: object, box: object = None
) -> Callable[[], xr.Dataset]:
    """Follow every branch of equilibria, or of a map's fixed points, along a knob.

    Stability is that of the system itself. A warning says where the scheme, at this dt, differs.

    Args:
        knob: A parameter, which may be a delay; an order; or a start, which moves conserved totals.
        between: The knob's (low, high).
        box: Keep to {state: (low, high)}, or to one pair for all states.

    Returns:
        Over (branch, point), and padded with NaN: the knob's `value`, a variable per state, and
        `stable`. Over the dim `bifurcation`: its `kind`, which is "fold", "branch", "hopf", "flip",
        "neimark_sacker" or, under another kernel, "singular"; the knob's value `at`; and the
        equilibrium `at_state`.

    Examples:
        >>> import jaxfrac as jf
        >>> problem = jf.Problem(jf.models.logistic_map, y0=[0.5], scheme="map")
        >>> found = continuation(problem, "r", between=(0.5, 4))
        >>> found.kind.values.tolist(), found.at.values.round(8)
        (['branch', 'flip'], array([1., 3.]))
    """
    problem = batch.problem
    if not isinstance(knob, str):
        raise InputError(f'knob must be one name, as "order", not {knob!r:.60}.')
    ends = read_ranges(problem, {knob: between})
    ((name, (low, high)),) = ends.knobs.items()
    if name.field in ("dt", "dy0"):
        raise InputError(f"no equilibrium depends on {name}. jf.stability sweeps a scheme's step.")
    language = problem.model.language
    if problem.scheme.iterates and any(name in language.reach(x.amount) for x in language.delays):
        raise InputError(
            f"{name} is a map's delay, and so a whole number. Sweep it in jf.stability."
        )
    if not jax.enable_x64.value:
        raise InputError("continuation needs float64, which JAX has turned off.")
    check_names(problem.model.states, _PARTS)
    order_table(prepared(problem, ends), ends)  # Both refuse an end that is out of range.
    limits = read_box(problem, box)

    def run() -> xr.Dataset:
        check_autonomous(problem, [name])
        lines, special = _followed(problem, name, low, high, limits)
        variables = _variables(problem, lines, special)
        arguments = {"knob": name, "between": [low, high], "box": box}
        return batch.dataset(arguments, variables, None, {"state": [*problem.model.states]})

    return run


def _followed(
    problem: Problem, knob: Knob, low: float, high: float, box: Box
) -> tuple[list[Marked], Marked | None]:
    """Return the points of each branch within the box, and the special ones."""
    values, floor = seed_values.values_between(low, high)
    curve = Curve.of(problem, knob, values[1:-1], floor)
    seeds = seed_values.seeds_at(curve, values, box)
    if not len(seeds):
        return [], None
    curve = seed_values.with_floors(curve, seeds, values)
    for _ in range(_ROUNDS):
        paths, broken = traced(curve, np.union1d(values, seeds[:, -1]), seeds, box)
        if not paths:
            raise InputError(f"there are equilibria, but they do not change smoothly with {knob}.")
        paths = [reversed_(x) if x[0, 0, -1] > x[-1, 0, -1] else x for x in paths]
        paths.sort(key=lambda path: path[:, 0].any(axis=0).sum())
        points = with_special_points(curve, paths, values, np.array([low, high]))
        special = distinct(curve, points.pick(seed_values.is_inside(points.x, box)))
        # In a crowd, only the branch points at which stability passes on get a closer look.
        forks = (special.kind == "branch") & ((len(paths) <= MOST_ROOTS) | (special.mode < 2))
        forks = np.vstack([special.x[forks], broken])[: 64 if len(paths) <= MOST_ROOTS else 16]
        more = seed_values.seeds_beside(curve, forks, [path[:, 0] for path in paths], box)
        if not len(more):
            break
        seeds = np.vstack([seeds, more])
    expected = [*values[[0, -1]], *special.x[special.kind == "branch", -1]]
    gaps = np.abs(broken[:, -1:] - expected).min(axis=1) / curve.scale(broken)[:, -1]
    if stops := [f"{x:.8g}" for x in broken[gaps > 1e-4, -1]]:
        warnings.warn(
            f"a branch could not be followed past {knob} = {listed(dict.fromkeys(stops), 6)}. "
            "There f or a conserved total may jump, or f may leave its domain or lose its digits.",
            IncompleteWarning,
            stacklevel=4,
        )
    inside = seed_values.is_inside(points.x, box)
    cuts = np.flatnonzero(np.diff(points.branch) | np.diff(inside)) + 1
    runs = np.split(np.arange(len(inside)), cuts)
    lines = [points.pick(rows) for rows in runs if inside[rows[0]] and len(rows) > 1]
    if text := scheme_warning(curve, lines, high - low):
        warnings.warn(text, AccuracyWarning, stacklevel=4)
    return lines, special


def _variables(problem: Problem, lines: list[Marked], special: Marked | None) -> Variables:
    shape, width = (
        (len(lines), max((len(line.x) for line in lines), default=0)),
        len(names_at_rest(problem)) + 1,
    )
    x, stable = np.full((*shape, width), np.nan), np.zeros(shape, bool)
    for i, line in enumerate(lines):
        x[i, : len(line.x)], stable[i, : len(line.x)] = line.x, line.stable
    kinds, places = (special.kind, special.x) if special else ((), np.zeros((0, width)))
    along, each = ("branch", "point"), ("bifurcation",)
    return {
        "value": (along, x[..., -1]),
        **by_state(problem, along, x),
        "stable": (along, stable),
        "kind": (each, np.array(kinds, str)),
        "at": (each, places[:, -1]),
        "at_state": ((*each, "state"), places[:, : len(problem.y0)]),
    }
