"""Which picture a result gets."""

import functools
import math
from collections.abc import Callable, Sequence

import matplotlib as mpl

from jaxfrac import jobs
from jaxfrac._common.errors import InputError
from jaxfrac._common.values import as_number
from jaxfrac.ensembles.datasets import as_dataset
from jaxfrac.plots import MARKED, OF_STATES
from jaxfrac.plots.branches import branch_diagram, diagram_with_branches
from jaxfrac.plots.canvas import STYLE, Picture, described
from jaxfrac.plots.convergence import error_curve
from jaxfrac.plots.diagram import bifurcation_diagram
from jaxfrac.plots.eigenvalues import eigenvalues
from jaxfrac.plots.exponents import exponents
from jaxfrac.plots.figures import finished
from jaxfrac.plots.fits import fitted_curves
from jaxfrac.plots.indices import indices
from jaxfrac.plots.options import axes_from, axis_names, read_options, using
from jaxfrac.plots.phase import phase_portrait
from jaxfrac.plots.regimes import basin_map, regime_map
from jaxfrac.plots.reproduction import reproduction
from jaxfrac.plots.runs import trajectories, values
from jaxfrac.plots.thinning import thinned
from jaxfrac.plots.verdicts import stable_region, violations

# By the kind of result that a job declares.
_PICTURES: dict[str, Callable[..., Picture]] = {
    "values": values,
    "runs": trajectories,
    "diagram": bifurcation_diagram,
    "exponents": exponents,
    "convergence": error_curve,
    "phase": phase_portrait,
    "eigenvalues": eigenvalues,
    "stability": stable_region,
    "regimes": regime_map,
    "basins": basin_map,
    "fit": fitted_curves,
    "claims": violations,
    "branches": branch_diagram,
    "reproduction": reproduction,
    "sensitivity": indices,
}


def draw(
    result: object,
    mark: float | None,
    phase: Sequence[str] | None,
    branches: object,
    ax: object,
    **options: object,
) -> Picture:
    """Return the picture of a result."""
    data = as_dataset(result)
    if data.attrs.get("job") not in jobs.names():
        raise InputError(
            "this Dataset lacks the attributes of a result. Keep its attrs to plot it."
        )
    kind = jobs.get(data.attrs["job"]).picture
    picture = _PICTURES[kind]
    if mark is not None:
        if kind not in MARKED or "dt" not in data.coords:
            raise InputError("mark goes with a bifurcation diagram or exponents along dt.")
        critical = mark if mark == math.inf else as_number("mark", mark)
        data = data.assign_attrs(critical_step=float(critical))
    if phase is not None:
        if picture not in (trajectories, phase_portrait) or "t" not in data.coords:
            raise InputError("phase goes with trajectories, as from solve, ensemble or compare.")
        picture = functools.partial(phase_portrait, states=phase)
    if branches is not None:
        lines = as_dataset(branches)
        if kind != "diagram" or lines.attrs.get("job") != "continuation":
            raise InputError("branches takes a continuation, to lay over a bifurcation diagram.")
        picture = functools.partial(diagram_with_branches, branches=lines)
    if ax is not None and options["size"] is not None:
        raise InputError("give size or ax, not both: your own axes have their size.")
    problem = described(data)
    model = problem["model"]
    drawn = [x for x in (*model["states"], *model.get("define", ())) if x in data.data_vars]
    drawn = [*data["observable"].values.ravel()] if kind == "fit" else drawn
    if options["states"] is not None and kind not in OF_STATES:
        raise InputError("this picture has no panel for each state, so it takes no states.")
    looks = read_options(drawn, axis_names(model["states"], problem["params"]), **options)
    with mpl.rc_context(STYLE), using(looks._replace(axes=axes_from(ax))):
        try:
            figure = picture(thinned(data))
        except KeyError as error:
            raise InputError(f"the result lacks a part that its picture needs: {error}") from error
        return finished(figure)
