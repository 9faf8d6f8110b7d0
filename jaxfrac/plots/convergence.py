"""The error against the step size."""

import numpy as np
import xarray as xr

from jaxfrac.plots import canvas as c


def error_curve(data: xr.Dataset) -> c.Picture:
    """Draw the errors on log–log axes, with the first one's order beside each segment."""
    exact = c.described(data, "arguments")["exact"] is not None
    curves = [("error", "observed_order", "at the end" + ", from the finest run" * (not exact))]
    if "max_error" in data.data_vars and "reference" in data.attrs:
        solved = data.attrs["reference"] == "a tolerance"
        text = "largest along the run" + ", from the finest run" * (not solved)
        curves.insert(0, ("max_error", "max_error_order", text))
    figure, axes = c.panels(c.title(data), ["error"], c.label("dt"))
    ax, dt, error = axes["error"], data["dt"].values, data[curves[0][0]].values
    ax.margins(0.08)
    for (name, _, text), style, colour in zip(curves, ("o-", "s--"), (c.INK, "0.6"), strict=False):
        ax.plot(
            dt,
            data[name].values,
            style,
            color=colour,
            label=text + ", with its order" * (colour == c.INK),
        )
    ax.set(xscale="log", yscale="log" if (error > 0).any() else "linear")
    ax.tick_params(axis="x", which="minor", labelbottom=False)
    ax.set_xticks(dt[:: len(dt) // 7 + 1], [f"{x:.2g}" for x in dt[:: len(dt) // 7 + 1]])
    for i, order in enumerate(data[curves[0][1]].values):
        if i and np.isfinite(order):
            middle = np.sqrt(dt[i] * dt[i - 1]), np.sqrt(error[i] * error[i - 1])
            ax.annotate(f"{order:.2f}", middle, (-4, 6), textcoords="offset points", ha="right")
    c.mark_failed(ax, dt, data["ok"], c.failures(data))
    return figure
