"""Sensitivity indices: as bars, or over time beneath the band of the runs."""

import numpy as np
import xarray as xr

from jaxfrac.plots import canvas as c
from jaxfrac.plots.bars import bars
from jaxfrac.plots.labels import is_math

_NAMES = {"first": "first-order index", "total": "total index", "prcc": "partial rank correlation"}
_MEASURES = {"max": "largest", "min": "least", "time_of_max": "time of the largest", "all": ""}


def indices(data: xr.Dataset) -> c.Picture:
    """Draw the picture that suits the result's dims."""
    data = data if "knob" in data.dims else data.expand_dims("knob")
    arguments, names = c.described(data, "arguments"), [x for x in _NAMES if x in data]
    measure = _MEASURES.get(arguments["measure"], arguments["measure"])
    what = f"{measure} {c.symbol(arguments['of'])}".strip()
    what += f" at t = {data['t'].item():g}" if "t" in data.coords and "t" not in data.dims else ""
    runs = f"{data['runs'].max().item():,} runs"
    runs += f", of which {data['failed'].max().item():,} failed" * bool(data["failed"].any())
    heading = f"{c.title(data)}\n{what}, from {runs}"
    if "t" in data.dims:
        return _over_time(data, heading, what, names)
    series = {
        _NAMES[x] * (len(names) > 1): np.stack([data[x + end] for end in ("", "_low", "_high")])
        for x in names
    }
    axis = "share of the variance" if "total" in names else _NAMES["prcc"]
    return bars(heading, f"{axis}, with its 95% interval", data["knob"].values.tolist(), series)


def _over_time(data: xr.Dataset, heading: str, what: str, names: list[str]) -> c.Picture:
    largest = np.argsort(-abs(data[names[-1]]).fillna(0).mean("t").values, kind="stable")
    heading += f" (largest {len(c.COLOURS)} knobs)" * (len(largest) > len(c.COLOURS))
    figure, axes = c.panels(heading, ["", *map(_NAMES.__getitem__, names)], c.label("t"))
    t, band, top = data["t"].values, data["band"].transpose("quantile", ...).values, axes[""]
    top.set_ylabel(what if len(what) < 60 else "outcome", parse_math=is_math(what))
    top.fill_between(t, band[0], band[-1], color="0.88", lw=0, label="95% of the runs")
    top.fill_between(t, band[1], band[-2], color="0.7", lw=0, label="half of the runs")
    top.plot(t, band[2], color=c.INK, label="median")
    for name in names:
        ax = axes[_NAMES[name]]
        ax.axhline(0, color="0.5", lw=0.7)
        for i, colour in zip(largest, c.COLOURS, strict=False):
            own = data.isel(knob=i)
            ax.fill_between(
                t, own[name + "_low"], own[name + "_high"], color=colour, alpha=0.2, lw=0
            )
            ax.plot(t, own[name], color=colour, label=c.symbol(own["knob"].item()))
        ax.set_ylim(-1.05 if name == "prcc" else -0.05, 1.05)
    return figure
