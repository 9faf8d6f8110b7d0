"""Pictures of trajectories, and of where they end."""

from collections.abc import Sequence
from itertools import islice

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm, Normalize
from matplotlib.typing import ColorType

from jaxfrac.plots import canvas as c

_MOST_CURVES = 400


def members_drawn(data: xr.Dataset) -> tuple[xr.Dataset, list[str], Sequence[ColorType], str]:
    """Return the members to draw along one dim `_run`, with their labels, colours and a note.

    Few members are told apart by a legend. Many get no labels, and are coloured by their main knob.
    """
    dims, knobs = c.member_dims(data), [k for k in c.varied(data) if k in data.coords]
    shape = [data.sizes[dim] for dim in dims]
    size = int(np.prod(shape))
    numbers = np.unique(np.linspace(0, size - 1, _MOST_CURVES).round().astype(int))
    places = zip(dims, np.unravel_index(numbers, shape) if dims else (), strict=True)
    runs = data.isel({dim: xr.DataArray(place, dims="_run") for dim, place in places})
    runs = runs if dims else runs.expand_dims("_run")
    knobs = [knob for knob in knobs if data[knob].ndim]
    labels = [
        ", ".join(f"{c.symbol(knob)} = {float(runs[knob][i]):g}" for knob in knobs)
        for i in range(size if size <= len(c.COLOURS) else 0)
    ]
    if "variant" in dims:
        labels = [str(variant) for variant in runs["variant"].values]
    note = f" ({len(numbers)} of {size:,} members)" if len(numbers) < size else ""
    return runs, labels, (c.COLOURS * size)[:size] if labels else (), note


def line_style(data: xr.Dataset, number: int) -> str:
    """Return dashes for variants, whose curves often lie on one another."""
    return ("-", "--", ":", "-.")[number % 4] if "variant" in data.dims else "-"


def colour_bar(figure: c.Picture, data: xr.Dataset, runs: xr.Dataset) -> Sequence[ColorType]:
    """Add a colour bar for the main knob, and return each run's colour."""
    _, _, knob = c.main_axis(data)
    swept = data[knob].values
    norm = LogNorm if c.scale_of(swept) == "log" else Normalize
    scale = ScalarMappable(norm(swept.min(), swept.max()), mpl.colormaps["viridis"])
    figure.colorbar(scale, ax=figure.axes, label=c.label(knob), aspect=40)
    return list(map(tuple, np.asarray(scale.to_rgba(runs[knob].values))))


def trajectories(data: xr.Dataset) -> c.Picture:
    """Draw each state against time."""
    if "t" not in data.coords or not data["t"].ndim:
        return _against_knobs(data, c.states_of(data), "final ")
    runs, labels, colours, note = members_drawn(data)
    figure, axes = c.panels(c.title(data) + note, c.states_of(data), c.label("t"))
    colours = colours or colour_bar(figure, data, runs)
    for state, ax in axes.items():
        t, y = (x.transpose("_run", ...).values for x in xr.broadcast(runs["t"], runs[state]))
        c.fit_limits(ax, runs[state], runs["ok"])
        low, high = ax.get_ylim()
        y = y.clip(low - 1e3 * (high - low), high + 1e3 * (high - low))
        if labels:
            for i, text in enumerate(labels):
                ax.plot(t[i], y[i], color=colours[i], ls=line_style(data, i), label=text or None)
        else:
            ax.add_collection(LineCollection(list(np.stack([t, y], -1)), colors=colours, lw=0.7))
        ax.set_xlim(np.nanmin(t), np.nanmax(t) if t.shape[1] > 1 else None)
        failed = np.flatnonzero(~runs["ok"].values)
        last = np.maximum(np.isfinite(y[failed]).sum(axis=1) - 1, 0)
        if failed.size:
            ends = t[failed, last], y[failed, last].clip(low, high)
            ax.plot(*ends, "x", color=c.FAILED, mew=2, clip_on=False, label=c.failures(data))
    return figure


def values(data: xr.Dataset) -> c.Picture:
    """Draw each number that a member has against the knobs, as x, or as x[0], x[1] and so on."""
    numbers = {}
    for name, array in data.drop_vars(["ok", "failed_at"], errors="ignore").items():
        # One more than is drawn, so that the heading says that some are left out.
        for index in islice(np.ndindex(array.shape[data["ok"].ndim :]), c.MOST_PANELS + 1):
            number = array[..., *index].reset_coords(drop=True)
            numbers[f"{name}{list(index) or ''}"] = number.astype(float)
    return _against_knobs(data.assign(numbers), list(numbers))


def _against_knobs(data: xr.Dataset, states: Sequence[str], prefix: str = "") -> c.Picture:
    if c.is_plane(data):
        figure, axes = c.panels(c.title(data), states, "")
        for state, ax in axes.items():
            figure.colorbar(
                c.plane(ax, data, data[state].where(data["ok"])), label=prefix + c.label(state)
            )
            c.label_outer(ax)
        figure.handles += c.failed_patch(data)
        return figure
    data, dim, knob = c.main_axis(data)
    figure, axes = c.panels(c.title(data), states, c.label(knob))
    for state, ax in axes.items():
        for text, colour, part in c.groups(data, dim):
            ax.plot(part[knob], part[state], ".", color=colour, markersize=4, label=text or None)
            c.mark_failed(ax, part[knob], part["ok"], c.failures(data))
        ax.set(ylabel=prefix + c.label(state), xscale=c.scale_of(data[knob]))
    return figure
