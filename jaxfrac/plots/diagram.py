"""Bifurcation diagrams."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.lines import Line2D

from jaxfrac.plots import canvas as c


def bifurcation_diagram(data: xr.Dataset) -> c.Picture:
    """Draw each state's samples against the longest knob."""
    heading, arguments = c.title(data), c.described(data, "arguments")
    if arguments["points"] == "section":
        heading += f", section {arguments['section']}"
    data, dim, knob = c.main_axis(data)
    figure, axes = c.panels(heading, c.states_of(data), c.label(knob))
    # Dots shrink and fade as they crowd, so that the density of an attractor shows.
    size = float(np.clip(45 / np.sqrt(data.sizes[dim]), 0.7, 5))
    for state, ax in axes.items():
        ax.set_xscale(c.scale_of(data[knob]))
        c.fit_limits(ax, data[state], data["ok"])
        alpha = float(np.clip(1e5 / max(int(data[state].count()), 1), 0.15, 1))
        for text, colour, part in c.groups(data, dim):
            y = part[state].where(part["ok"]).transpose(dim, ...).values
            x = np.repeat(part[knob].values, y.size // len(y))
            under = 1.8 if text.endswith("forward") else 1  # so that it shows around the way back
            style: dict[str, Any] = {"ms": size * under, "mew": 0, "color": colour, "alpha": alpha}
            ax.plot(x, y.ravel(), "o", rasterized=True, **style)
            c.mark_failed(ax, part[knob], part["ok"], c.failures(data))
            if text:
                figure.handles.append(Line2D([], [], ls="", marker="o", color=colour, label=text))
        if not data[state].where(data["ok"]).count():
            cause = "no orbit rises through the section" if data["ok"].any() else "every run failed"
            ax.text(0.5, 0.5, f"no points: {cause}", ha="center", transform=ax.transAxes)
            ax.plot(data[knob], np.zeros(data.sizes[dim]), ls="")  # The axis still spans the knob.
            ax.set_yticks([])
        c.mark_critical(ax, data, knob)
        ax.set_ylabel("peaks of " * (arguments["points"] == "peaks") + c.label(state))
    return figure
