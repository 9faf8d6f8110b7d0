"""Data, fitted curves with their band, and residuals."""

import xarray as xr

from jaxfrac.plots import canvas as c
from jaxfrac.plots.labels import is_math
from jaxfrac.plots.options import current

_RESIDUALS = {"log": "log(data/fit)", "poisson": "deviance residual", "weighted": "residual/error"}


def fitted_curves(data: xr.Dataset) -> c.Picture:
    """Draw a panel for each observable, and beside it the residuals."""
    observables = (current().states or data["observable"].values)[: c.MOST_PANELS]
    arguments = c.described(data, "arguments")
    loss = "weighted" if arguments["errors"] else str(arguments["loss"]).lower()
    figure = c.canvas(c.title(data), 9, max(4, 1.2 + 2.4 * len(observables)))
    axes = figure.subplots(len(observables), 2, sharex=True, squeeze=False, width_ratios=(2, 1))
    for (ax, beside), name in zip(axes, observables, strict=True):
        beside.axhline(0, color="0.5", linewidth=0.7)
        for i, label in enumerate(data["experiment"].values):
            cells = data.isel(
                cell=(data["cell_observable"] == name) & (data["cell_experiment"] == label)
            )
            if not cells.sizes["cell"]:
                continue
            curve = data.sel(observable=name, experiment=label)
            colour = c.COLOURS[i % len(c.COLOURS)]
            band = {"color": colour, "alpha": 0.2, "lw": 0, "label": None if label else "95% band"}
            ax.fill_between(data["t"], curve["curve_low"], curve["curve_high"], **band)
            ax.plot(data["t"], curve["curve"], color=colour, label=label or "fit")
            dots = {"fmt": "o", "ms": 3.5, "lw": 0.7, "color": colour if label else c.INK}
            errors = cells["error"] if loss == "weighted" else None
            ax.errorbar(
                cells["cell_t"], cells["observed"], errors, label=None if label else "data", **dots
            )
            beside.errorbar(cells["cell_t"], cells["residual"], **dots)
        ax.set_ylabel(c.label(name), parse_math=is_math(c.label(name)))
        beside.set_ylabel(_RESIDUALS.get(loss, "data − fit"))
    for ax in axes[-1]:
        ax.set_xlabel(c.label("t"))
        ax.locator_params(axis="x", nbins=4)
    return figure
