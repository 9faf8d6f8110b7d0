"""Branches of equilibria, alone or over a simulated diagram."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from jaxfrac._common.errors import InputError
from jaxfrac.plots import canvas as c
from jaxfrac.plots.diagram import bifurcation_diagram

_LINES = {"stable": (c.COLOURS[0], "-"), "unstable": (c.COLOURS[1], (0, (4, 2.5)))}
_POINTS = {
    "fold": ("fold", "o"),
    "branch": ("branch point", "s"),
    "hopf": ("Hopf point", "D"),
    "singular": ("singular point", "X"),
    "flip": ("flip", "^"),
    "neimark_sacker": ("Neimark–Sacker point", "v"),
}


def branch_diagram(data: xr.Dataset) -> c.Picture:
    """Draw each state's branches against the knob."""
    arguments = c.described(data, "arguments")
    figure, axes = c.panels(c.title(data), c.states_of(data), c.label(arguments["knob"]))
    for state, ax in axes.items():
        _draw(ax, data, state)
        for line in ax.lines:  # or the dashes of two branches on one another would join up
            line.set_gapcolor("white")
        low, high = arguments["between"]
        ax.set(xlim=(low, high), xscale="log" if 0 < 1e3 * low <= high else "linear")
        if data[state].count():
            ax.set_ylim(_limits(data, state, ax.get_xscale() == "log"))
        else:
            ax.text(0.5, 0.5, "no equilibrium was found", ha="center", transform=ax.transAxes)
    return figure


def diagram_with_branches(data: xr.Dataset, branches: xr.Dataset) -> c.Picture:
    """Draw a bifurcation diagram, and over it the branches along the same knob."""
    if (knob := c.described(branches, "arguments")["knob"]) != (own := c.main_axis(data)[2]):
        raise InputError(f"the branches run along {knob}, but the diagram along {own}.")
    figure = bifurcation_diagram(data)
    for state, ax in zip(c.states_of(data), figure.axes, strict=False):
        if state not in branches:
            raise InputError(f"the branches lack the diagram's state {state}.")
        limits = {"xlim": ax.get_xlim(), "ylim": ax.get_ylim()}
        _draw(ax, branches, state)
        ax.set(**limits)
    return figure


def _rows(values: xr.DataArray) -> np.ndarray:
    return np.atleast_2d(values.transpose(..., "point").values)


def _draw(ax: Axes, data: xr.Dataset, state: str) -> None:
    for x, y, stable in zip(
        *(_rows(data[name]) for name in ("value", state, "stable")), strict=True
    ):
        solid = (stable[1:] | stable[:-1])[np.isfinite(x[1:])]  # A special point is not stable.
        for steps in np.split(np.arange(len(solid)), np.flatnonzero(np.diff(solid)) + 1):
            if steps.size:
                text, own = (
                    "stable" if solid[steps[0]] else "unstable",
                    slice(steps[0], steps[-1] + 2),
                )
                colour, dashes = _LINES[text]
                order = 2.2 if text == "stable" else 2.1
                ax.plot(x[own], y[own], color=colour, ls=dashes, lw=1.4, label=text, zorder=order)
    at, places = (np.atleast_1d(x) for x in (data["at"], data["at_state"].sel(state=state)))
    style: dict[str, Any] = {"ms": 5.5, "mfc": "white", "mec": c.INK, "mew": 1.2, "zorder": 3}
    for kind, (text, marker) in _POINTS.items():
        if (found := np.atleast_1d(data["kind"] == kind)).any():
            ax.plot(at[found], places[found], marker, label=text, **style)


def _limits(data: xr.Dataset, state: str, log: bool) -> tuple[float, float]:
    """Return the range of a state, less where a branch runs off to infinity."""
    x, y = _rows(data["value"]), _rows(data[state])
    widths = np.nan_to_num(np.abs(np.diff(np.log(x) if log else x)))
    steps = widths > 0
    inner = np.quantile(y[:, 1:][steps], (0.05, 0.95), weights=widths[steps], method="inverted_cdf")
    inner = np.append(inner, data["at_state"].sel(state=state))
    low, high, reach = np.nanmin(y), np.nanmax(y), np.ptp(inner)
    if reach > 0:
        low = inner.min() - 0.3 * reach if low < inner.min() - 20 * reach else low
        high = inner.max() + 0.3 * reach if high > inner.max() + 20 * reach else high
    pad = 0.06 * (high - low if high - low > 1e-9 * abs(high) else abs(high) or 1)
    return low - pad, high + pad
