"""Which picture a result gets."""

import functools
import math
from collections.abc import Callable
from typing import Any

import matplotlib as mpl
from matplotlib.figure import Figure

from jaxfrac.batch.datasets import as_dataset
from jaxfrac.errors import InputError
from jaxfrac.plots.canvas import STYLE
from jaxfrac.plots.convergence import error_curve
from jaxfrac.plots.diagram import bifurcation_diagram
from jaxfrac.plots.eigenvalues import eigenvalues
from jaxfrac.plots.exponents import exponents
from jaxfrac.plots.fits import fitted_curves
from jaxfrac.plots.phase import phase_portrait
from jaxfrac.plots.regimes import basin_map, regime_map
from jaxfrac.plots.runs import trajectories
from jaxfrac.plots.thinning import thinned
from jaxfrac.plots.verdicts import stable_region, violations
from jaxfrac.values import as_number

_BY_JOB: dict[str, Callable[..., Figure]] = {
    "solve": trajectories,
    "ensemble": trajectories,
    "bifurcation": bifurcation_diagram,
    "lyapunov": exponents,
    "convergence": error_curve,
    "compare": trajectories,
    "portrait": phase_portrait,
    "equilibria": eigenvalues,
    "critical_step": eigenvalues,
    "stability": stable_region,
    "regimes": regime_map,
    "basins": basin_map,
    "fit": fitted_curves,
    "check": violations,
}


def draw(result: Any, mark: Any, phase: Any) -> Figure:
    """Return the picture of a result."""
    data = as_dataset(result)
    if data.attrs.get("job") not in _BY_JOB:
        raise InputError(
            "this Dataset lacks the attributes of a result. Keep its attrs to plot it."
        )
    picture = _BY_JOB[data.attrs["job"]]
    if mark is not None:
        if picture not in (bifurcation_diagram, exponents) or "dt" not in data.coords:
            raise InputError("mark goes with a bifurcation diagram or exponents along dt.")
        critical = mark if mark == math.inf else as_number("mark", mark)
        data = data.assign_attrs(critical_step=float(critical))
    if phase is not None:
        if picture not in (trajectories, phase_portrait) or "t" not in data.coords:
            raise InputError("phase goes with trajectories, as from solve, ensemble or compare.")
        picture = functools.partial(phase_portrait, states=phase)
    with mpl.rc_context(STYLE):
        try:
            return picture(thinned(data))
        except KeyError as error:
            raise InputError(f"the result lacks a part that its picture needs: {error}") from error
