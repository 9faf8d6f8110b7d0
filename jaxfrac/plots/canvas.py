"""What all pictures share: panels, labels, colours and the marks of failure."""

import json
from collections.abc import Iterator, Sequence
from typing import Any

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.patches import Patch
from matplotlib.typing import ColorType
from numpy.typing import ArrayLike

from jaxfrac import schemes
from jaxfrac._common.errors import InputError
from jaxfrac.plots.figures import Picture, canvas
from jaxfrac.plots.labels import label, model_title, scheme_title, symbol
from jaxfrac.plots.options import current
from jaxfrac.problem import Knob

INK = "#14213d"
FAILED = "#e69f00"
# After Okabe and Ito, for readers with any colour vision. Orange is kept for failure.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#56b4e9", "#000000", "#999999", "#882255")
MOST_PANELS = 8
STYLE: Any = {
    "font.size": 10,
    "axes.titlesize": 10,
    "figure.titlesize": 11,
    "legend.fontsize": 8.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.prop_cycle": f"cycler(color={COLOURS})",
    "lines.linewidth": 1.2,
    "figure.dpi": 150,
}


def described(data: xr.Dataset, part: str = "problem") -> dict[str, Any]:
    """Return the "problem" or the "arguments" that a result records."""
    return json.loads(data.attrs[part])


def states_of(data: xr.Dataset) -> list[str]:
    """Return the states to draw: those chosen or held, or if there are none the definitions."""
    if current().states:
        return [*current().states]
    model = described(data)["model"]
    states = [state for state in model["states"] if state in data.data_vars]
    states = states or [name for name in model.get("define", ()) if name in data.data_vars]
    if not states:
        raise InputError("the result holds no state to draw.")
    return states


def varied(data: xr.Dataset) -> list[Knob]:
    """Return the knobs that the job varied."""
    arguments = described(data, "arguments")
    return list(map(Knob, arguments.get("sweep", arguments.get("members", []))))


def member_dims(data: xr.Dataset) -> list[str]:
    """Return the dims along which members lie."""
    return [str(dim) for dim in data.sizes if dim in ("member", "variant", *varied(data))]


def title(data: xr.Dataset) -> str:
    """Return the model, the scheme, and the order and step size where they are fixed."""
    problem, knobs = described(data), varied(data)
    scheme, orders = problem["scheme"]["name"], problem["order"]
    arguments, job = described(data, "arguments"), data.attrs["job"]
    knobs += map(
        Knob, [arguments["knob"]] if job == "continuation" else arguments.get("ranges", ())
    )
    at_rest = job in ("continuation", "reproduction_number")  # No scheme has a part in these.
    if "variant" in data.coords:  # Its legend tells the rest.
        return model_title(problem["model"]["name"])
    parts, is_map = (
        [model_title(problem["model"]["name"]), scheme_title(scheme) * (not at_rest)],
        schemes.iterates(scheme),
    )
    if not is_map and not any(knob.is_order for knob in knobs):
        shown = orders[:1] if len(set(orders)) == 1 else orders[:MOST_PANELS]
        parts.append(
            f"{symbol('order')} " + ", ".join(x if isinstance(x, str) else f"{x:g}" for x in shown)
        )
    if "derivative" in problem:
        parts.append(problem["derivative"]["name"].title().replace("_", "–"))
    if "tolerance" in problem and not at_rest:
        parts.append(
            "tolerance " + ", ".join(f"{x:g}" for x in dict.fromkeys(problem["tolerance"]))
        )
    elif not (is_map or at_rest) and "dt" not in knobs:
        parts.append(f"{symbol('dt')} = {problem['dt']:g}")
    parts += [
        f"{symbol(k)} = {float(data[k]):g}" for k in knobs if k in data.coords and not data[k].ndim
    ]
    return ", ".join(filter(None, parts)) + " (thinned)" * ("thinned" in data.attrs)


def panels(heading: str, names: Sequence[str], xlabel: str) -> tuple[Picture, dict[str, Axes]]:
    """Return a figure with a panel for each name, one above the other."""
    if len(names) > MOST_PANELS:
        heading += f" (first {MOST_PANELS} of {len(names)} states)"
    names = names[:MOST_PANELS]
    figure = canvas(heading, 7.2, max(4, 1 + 1.9 * len(names)))
    axes = figure.subplots(len(names), sharex=True, squeeze=False)[:, 0]
    for ax, name in zip(axes, names, strict=True):
        ax.set_ylabel(label(name))
        ax.margins(x=0.01)
    axes[-1].set_xlabel(xlabel)
    figure.align_ylabels()
    return figure, dict(zip(names, axes, strict=True))


def label_outer(ax: Axes) -> None:
    """Keep only the labels at the figure's edge, unless the layout is the user's."""
    if not current().axes:
        ax.label_outer()


def main_axis(data: xr.Dataset) -> tuple[xr.Dataset, str, str]:
    """Return the data, the dim to lay along x (the longest), and the coordinate to show there."""
    dims = member_dims(data)
    if not dims:
        return data.expand_dims(member=[0]), "member", "member"
    dim = max(reversed(dims), key=lambda dim: data.sizes[dim])
    moving = [k for k in varied(data) if dim == "member" and len(np.unique(data[k])) > 1]
    name = moving[0] if moving else dim
    return data.sortby(name), dim, name


def groups(data: xr.Dataset, along: str) -> Iterator[tuple[str, ColorType, xr.Dataset]]:
    """Yield a label, a colour and the data for each value of the member dims but `along`."""
    others = [dim for dim in member_dims(data) if dim != along]
    others += ["direction"] * ("direction" in data.dims and "direction" not in varied(data))
    places = list(np.ndindex(*(data.sizes[dim] for dim in others)))
    named = np.linspace(0, len(places) - 1, len(COLOURS)).round()
    for number, place in enumerate(places):
        part = data.isel(dict(zip(others, place, strict=True)))
        text = ", ".join(
            value if isinstance(value, str) else f"{symbol(dim)} = {value:g}"
            for dim in others
            for value in [part[dim].item()]
        )
        if len(places) <= len(COLOURS):
            yield text, COLOURS[number] if others else INK, part
        else:
            yield text * (number in named), mpl.colormaps["viridis"](number / len(places)), part


def scale_of(values: ArrayLike) -> str:
    """Return "log" for values that are evenly spaced in their logarithm, over a wide range."""
    x = np.sort(np.asarray(values, float))
    wide = len(x) > 2 and x[0] > 0 and x[-1] > 20 * x[0]
    return "log" if wide and np.allclose(x[1:] / x[:-1], x[1] / x[0], rtol=1e-3) else "linear"


def mark_failed(ax: Axes, x: ArrayLike, ok: ArrayLike, total: str) -> None:
    """Mark the members that failed along the foot of a panel."""
    failed = np.asarray(x)[~np.asarray(ok)]
    if failed.size:
        style: Any = {"marker": "|", "markersize": 10, "markeredgewidth": 1.5, "color": FAILED}
        where = ax.get_xaxis_transform()
        ax.plot(failed, np.full(failed.size, 0.03), ls="", transform=where, label=total, **style)


def mark_critical(ax: Axes, data: xr.Dataset, knob: str) -> None:
    """Draw a line at the critical step, if the result has one within the panel."""
    step = data.attrs.get("critical_step", np.nan)
    if knob == "dt" and data[knob].min() <= step <= data[knob].max():
        ax.axvline(step, color=COLOURS[1], ls="--", lw=0.9, label=f"critical step {step:.5g}")


def failures(data: xr.Dataset) -> str:
    """Return the legend's entry for failed members."""
    return f"failed ({int((~data['ok']).sum()):,} of {data['ok'].size:,})"


def fit_limits(ax: Axes, values: xr.DataArray, ok: xr.DataArray) -> None:
    """Scale a panel to the sound members, so that one on its way to infinity flattens no other."""
    sound = values.where(ok).values if ok.any() else values.values
    sound = sound[np.abs(sound, dtype=float) < 1e300]
    if not sound.size:
        return
    low, high = sound.min(), sound.max()
    inner = np.quantile(sound, (0.001, 0.999) if ok.any() else (0.2, 0.8))
    reach = 20 * (inner[1] - inner[0])
    if reach > 0:
        low = inner[0] if low < inner[0] - reach else low
        high = inner[1] if high > inner[1] + reach else high
    pad = max(0.05 * (high - low), 1e-6 * abs(high)) or 0.05
    ax.set_ylim(low - pad, high + pad)


def plane(ax: Axes, data: xr.Dataset, values: xr.DataArray, **style: Any) -> QuadMesh:
    """Colour the plane of two knobs, the last along x. NaN gets the colour of failure."""
    rows, columns = member_dims(data)
    values = values.squeeze().sortby([rows, columns]).transpose(rows, columns)
    colours = mpl.colormaps.get_cmap(style.pop("cmap", "viridis")).with_extremes(bad=FAILED)
    ax.set(xlabel=label(columns), xscale=scale_of(values[columns]))
    ax.set(ylabel=label(rows), yscale=scale_of(values[rows]))
    x, y = edges(values[columns].values), edges(values[rows].values)
    return ax.pcolormesh(x, y, values.values, cmap=colours, rasterized=True, **style)


def edges(centres: np.ndarray) -> np.ndarray:
    """Return the borders of the cells around sorted `centres`."""
    if len(centres) == 1:
        return centres + np.array([-0.05, 0.05]) * (abs(centres[0]) or 1)
    if scale_of(centres) == "log":
        return np.exp(edges(np.log(centres)))
    middles = (centres[1:] + centres[:-1]) / 2
    return np.concatenate([[2 * centres[0] - middles[0]], middles, [2 * centres[-1] - middles[-1]]])


def is_plane(data: xr.Dataset) -> bool:
    """Say whether the members fill a plane of two knobs, with too many of each for curves."""
    dims = member_dims(data)
    return len(dims) == 2 and min(data.sizes[dim] for dim in dims) >= 5


def failed_patch(data: xr.Dataset) -> list[Patch]:
    """Return the legend's entry for the failed members of a plane, if there are any."""
    return [] if data["ok"].all() else [Patch(color=FAILED, label=failures(data))]
