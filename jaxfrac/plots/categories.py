"""Members coloured by a category: over a plane of two knobs, or in strips along one."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch
from matplotlib.typing import ColorType

from jaxfrac._common.errors import InputError
from jaxfrac.plots import canvas as c

Panel = tuple[np.ndarray, Mapping[str, ColorType]]
_MOST_STRIPS = 40


def categories(data: xr.Dataset, panels: Mapping[str, Panel]) -> c.Picture:
    """Draw a panel for each {title: (each member's label, the colour of each label)}."""
    plane = c.is_plane(data)
    strips = data["ok"].size // max([data.sizes[dim] for dim in c.member_dims(data)], default=1)
    if not plane and strips > _MOST_STRIPS:
        raise InputError("a picture can show two knobs. Select a value of each other with .sel.")
    height = 3.6 if plane else 0.7 + 0.3 * strips
    figure = c.canvas(c.title(data), 7.2, 1.6 + height * len(panels))
    axes = figure.subplots(len(panels), sharex=True, squeeze=False)[:, 0]
    for ax, (title, (labels, colours)) in zip(axes, panels.items(), strict=True):
        found, codes = np.unique(labels, return_inverse=True)
        coded = data.assign(_code=(data["ok"].dims, codes.reshape(data["ok"].shape)))
        palette = ListedColormap([colours[label] for label in found])
        style = {"cmap": palette, "vmin": -0.5, "vmax": len(found) - 0.5}
        if plane:
            c.plane(ax, coded, coded["_code"], **style)
        else:
            _strips(ax, coded, style)
        ax.set_title(title, parse_math=False)
        c.label_outer(ax)
        shown = (label for label in colours if label in found)
        figure.handles += [Patch(fc=colours[x], ec="0.5", lw=0.4, label=x) for x in shown]
    return figure


def _strips(ax: Axes, data: xr.Dataset, style: Mapping[str, Any]) -> None:
    data, dim, knob = c.main_axis(data)
    texts, _, parts = zip(*c.groups(data, dim), strict=True)
    rows = [part["_code"].values for part in parts]
    ax.pcolormesh(c.edges(data[knob].values), np.arange(len(rows) + 1), rows, **style)
    ax.set(xlabel=c.label(knob), xscale=c.scale_of(data[knob]))
    ax.set_yticks(np.arange(len(rows)) + 0.5, texts)
    ax.tick_params(left=False)
