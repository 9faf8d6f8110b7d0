"""Which picture a result gets."""

from collections.abc import Callable
from typing import Any

import matplotlib as mpl
from matplotlib.figure import Figure

from jaxfrac.batch.datasets import as_dataset
from jaxfrac.errors import InputError
from jaxfrac.plots.canvas import STYLE
from jaxfrac.plots.convergence import error_curve
from jaxfrac.plots.diagram import bifurcation_diagram
from jaxfrac.plots.exponents import exponents
from jaxfrac.plots.runs import trajectories

_BY_JOB: dict[str, Callable[..., Figure]] = {
    "solve": trajectories,
    "ensemble": trajectories,
    "bifurcation": bifurcation_diagram,
    "lyapunov": exponents,
    "convergence": error_curve,
}


def draw(result: Any) -> Figure:
    """Return the picture of a result."""
    data = as_dataset(result)
    if data.attrs.get("job") not in _BY_JOB:
        raise InputError(
            "this Dataset lacks the attributes of a result. Keep its attrs to plot it."
        )
    with mpl.rc_context(STYLE):
        try:
            return _BY_JOB[data.attrs["job"]](data)
        except KeyError as error:
            raise InputError(f"the result lacks a part that its picture needs: {error}") from error
