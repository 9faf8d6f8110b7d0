"""R0: its elasticities, its course along a knob, and its map over two."""

import numpy as np
import xarray as xr
from matplotlib.colors import TwoSlopeNorm
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from jaxfrac.plots import canvas as c
from jaxfrac.plots.bars import bars


def reproduction(data: xr.Dataset) -> c.Picture:
    """Draw the picture that suits the result's dims."""
    heading = c.title(data)
    if data["R0"].size == 1:
        heading = ": ".join(filter(None, [heading, f"{c.label('R0')} = {data['R0'].item():.6g}"]))
        names = np.atleast_1d(data["parameter"]).tolist()
        return bars(
            heading,
            f"elasticity of {c.label('R0')}",
            names,
            {"": data["elasticity"].values.reshape(1, -1)},
        )
    return _map(data, heading) if c.is_plane(data) else _curves(data, heading)


def _undefined(data: xr.Dataset) -> str:
    return c.failures(data).replace("failed", "not defined")


def _map(data: xr.Dataset, heading: str) -> c.Picture:
    figure, (rows, columns) = c.canvas(heading, 7.2, 5), c.member_dims(data)
    ax, r0 = figure.subplots(), data["R0"].sortby([rows, columns]).transpose(rows, columns)
    low, high = np.nanquantile(r0, (0, 0.9)) if r0.count() else (0, 2)
    norm = TwoSlopeNorm(1, min(low, 0.9), max(high, 1.1))
    mesh = c.plane(ax, data, r0, cmap="RdBu_r", norm=norm)
    ticks = [float(f"{x:.2g}") for x in norm.inverse(np.linspace(0.02, 0.98, 7))]
    figure.colorbar(mesh, label=c.label("R0"), ticks=ticks, format="%g", extend="max")
    if r0.min() < 1 < r0.max():
        ax.contour(r0[columns], r0[rows], r0, [1], colors=c.INK, linewidths=1.5)
        figure.handles.append(Line2D([], [], color=c.INK, lw=1.5, label=f"{c.label('R0')} = 1"))
    figure.handles += [] if data["ok"].all() else [Patch(color=c.FAILED, label=_undefined(data))]
    return figure


def _curves(data: xr.Dataset, heading: str) -> c.Picture:
    data, dim, knob = c.main_axis(data)
    figure, axes = c.panels(heading, ["R0"], c.label(knob))
    ax, marker = axes["R0"], "o" if data.sizes[dim] <= 40 or dim == "member" else ""
    for text, colour, part in c.groups(data, dim):
        line = "" if dim == "member" else "-"
        ax.plot(
            part[knob], part["R0"], ls=line, marker=marker, ms=3, color=colour, label=text or None
        )
        c.mark_failed(ax, part[knob], part["ok"], _undefined(data))
    ax.axhline(1, color="0.5", ls="--", lw=0.9, label=f"{c.label('R0')} = 1")
    ax.set_xscale(c.scale_of(data[knob]))
    return figure
