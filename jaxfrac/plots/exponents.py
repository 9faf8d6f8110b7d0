"""Pictures of Lyapunov exponents: along a knob, over a plane, and as they converge."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import TwoSlopeNorm

from jaxfrac.plots import canvas as c
from jaxfrac.plots.options import current
from jaxfrac.plots.runs import members_drawn

_UNIT = " (per unit time)"


def _name(data: xr.Dataset, index: int, unit: bool = True) -> str:
    alone = data.sizes["index"] == 1 and index == 0
    if "exponent" in current().labels:
        return c.label("exponent") + f" {index + 1}" * (not alone)
    if alone and (current().size or current().axes):  # There may be little room.
        return "largest exponent"
    return ("largest Lyapunov exponent" if alone else f"exponent {index + 1}") + _UNIT * unit


def _zero_line(ax: Axes) -> None:
    ax.axhline(0, color="0.5", linewidth=0.7, zorder=1)


def exponents(data: xr.Dataset) -> c.Picture:
    """Draw the picture that suits the result's dims."""
    data = data if "index" in data.dims else data.expand_dims("index")
    arguments, heading = c.described(data, "arguments"), c.title(data)
    if arguments["memory"] == "restart":
        heading += f", memory restarted every {arguments['interval']} steps"
    if "running" in data and data["ok"].size <= len(c.COLOURS):
        return _running(data, heading)
    if not c.member_dims(data):
        return _spectrum(data, heading)
    return _maps(data, heading) if c.is_plane(data) else _curves(data, heading)


def _panels(data: xr.Dataset, heading: str, xlabel: str) -> tuple[c.Picture, dict[int, Axes]]:
    indices = data["index"].values.tolist()
    figure, axes = c.panels(
        heading, [_name(data, index, len(indices) == 1) for index in indices], xlabel
    )
    return figure, dict(zip(indices, axes.values(), strict=False))


def _curves(data: xr.Dataset, heading: str) -> c.Picture:
    data, dim, knob = c.main_axis(data)
    figure, axes = _panels(data, heading, c.label(knob))
    marker = "o" if data.sizes[dim] <= 40 else ""
    for index, ax in axes.items():
        ax.set_xscale(c.scale_of(data[knob]))
        _zero_line(ax)
        c.mark_critical(ax, data, knob)
        for text, colour, part in c.groups(data.sel(index=index), dim):
            x, y, spread = part[knob].values, part["exponent"].values, part["uncertainty"].values
            ax.fill_between(x, y - spread, y + spread, color=colour, alpha=0.2, linewidth=0)
            ax.plot(x, y, marker=marker, ms=3, lw=0.9, color=colour, label=text or None)
            c.mark_failed(ax, x, part["ok"], c.failures(data))
    return figure


def _maps(data: xr.Dataset, heading: str) -> c.Picture:
    figure, axes = _panels(data, heading, "")
    figure.set_figheight(1.5 + 3.5 * len(axes) ** 0.8)
    for index, ax in axes.items():
        values = data["exponent"].sel(index=index)
        clear = abs(values) > 3 * data["uncertainty"].sel(index=index)
        finite = values.values[np.isfinite(values.values) & clear.values]
        # Each side of zero gets its own scale: weak chaos would vanish beside strong damping.
        low, high = (
            np.quantile(x, 0.98) if x.size else 0 for x in (-finite[finite < 0], finite[finite > 0])
        )
        floor = 0.1 * max(low, high) or 1
        norm = TwoSlopeNorm(0, -max(low, floor), max(high, floor))
        mesh = c.plane(ax, data, values.clip(-1e300).where(data["ok"]), cmap="RdBu_r", norm=norm)
        ticks = [float(f"{x:.2g}") for x in norm.inverse(np.linspace(0.05, 0.95, 5))]
        figure.colorbar(mesh, label=_name(data, index), extend="both", ticks=ticks)
        c.label_outer(ax)
    figure.handles += c.failed_patch(data)
    return figure


def _running(data: xr.Dataset, heading: str) -> c.Picture:
    figure, axes = _panels(data, heading, "steps averaged")
    runs, labels, colours, _ = members_drawn(data)
    for index, ax in axes.items():
        _zero_line(ax)
        for i, (text, colour) in enumerate(zip(labels, colours, strict=True)):
            run = runs.isel(_run=i).sel(index=index)
            value, spread = float(run["exponent"]), float(run["uncertainty"])
            text = text if run["ok"] else f"{text} (failed)".strip()
            ax.plot(run["averaged"], run["running"], color=colour, label=text or None)
            if np.isfinite(spread):
                ax.axhspan(value - spread, value + spread, color=colour, alpha=0.15, linewidth=0)
    return figure


def _spectrum(data: xr.Dataset, heading: str) -> c.Picture:
    figure, axes = c.panels(heading, ["Lyapunov exponent" + _UNIT], "number of the exponent")
    (ax,) = axes.values()
    numbers = data["index"].values + 1
    _zero_line(ax)
    ax.errorbar(numbers, data["exponent"], data["uncertainty"], fmt="o", color=c.INK, capsize=4)
    c.mark_failed(ax, numbers, np.full(len(numbers), bool(data["ok"])), c.failures(data))
    ax.set(xticks=numbers[:: len(numbers) // 20 + 1], xlim=(0.5, numbers.max() + 0.5))
    return figure
