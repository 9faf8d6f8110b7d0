"""Maps of regimes and of basins."""

import matplotlib as mpl
import numpy as np
import xarray as xr

from jaxfrac.plots import canvas as c
from jaxfrac.plots.categories import Panel, categories

_UNDECIDED = "0.85"
_CYCLES = "#ffffb3 #c7e9a0 #80cdc1 #5ab45a #bcbd22 #01857a #8c6d31 #1b7837 #102515".split()
_PERIODS = len(_CYCLES) - 1


def regime_map(data: xr.Dataset) -> c.Picture:
    """Colour each member by its regime, and below that by the states that died out, if any."""
    periods = [f"period {k}" for k in range(1, _PERIODS + 1)] + [f"period above {_PERIODS}"]
    colours = {"equilibrium": "#0072b2", **dict(zip(periods, _CYCLES, strict=True))}
    colours |= {"quasi-periodic": "#a6d8f5", "chaotic": "#b2182b", "diverged": c.FAILED}
    named = np.array(periods)[np.clip(data["period"].values - 1, 0, _PERIODS)]
    labels = np.where(data["regime"] == "periodic", named, data["regime"].values.astype(str))
    panels: dict[str, Panel] = {"regime": (labels, colours | {"undecided": _UNDECIDED})}
    if "state" in data.dims and data["extinct"].any():
        extinct, states = data["extinct"].transpose(..., "state").values, data["state"].values
        sets, codes = np.unique(extinct.reshape(-1, len(states)), axis=0, return_inverse=True)
        names = [
            f"{', '.join(map(c.symbol, states[gone][:6])) or 'none'} died out" for gone in sets
        ]
        shades = mpl.colormaps["Purples"](np.linspace(0.4, 1, len(names)))
        tints = dict(zip(names, shades, strict=True)) | {"none died out": "white"}
        labels = np.where(data["ok"], np.array(names)[codes].reshape(labels.shape), "diverged")
        panels["extinction"] = (labels, tints | {"diverged": c.FAILED})
    return categories(data, panels)


def basin_map(data: xr.Dataset) -> c.Picture:
    """Colour each start by its attractor, whose place and share the legend gives."""
    names = []
    for number in data["attractor"].values:
        one = data.sel(attractor=number)
        place = ", ".join(f"{c.symbol(x)} {_span(data, one, x)}" for x in c.states_of(data)[:3])
        names.append(f"{number}: {place} ({float(one['share']):.1%})")
    palette = (*c.COLOURS[:5], *mpl.color_sequences["tab20b"])
    colours = dict(zip(names, palette, strict=False)) | {
        "undecided": _UNDECIDED,
        "diverged": c.FAILED,
    }
    labels = np.array([*names, "undecided", "diverged"])[data["basin"].values]
    return categories(data, {"basins of attraction": (labels, colours)})


def _span(data: xr.Dataset, one: xr.Dataset, state: str) -> str:
    """Return a state's range on one attractor, to the digits that tell the attractors apart."""
    ends = np.array([data[f"{state}_low"], data[f"{state}_high"]])
    start = data.get(f"y0.{state}", 0)
    size = max(np.abs(ends).max(), 0.1 * np.abs(start).max(), 1e-300)
    digits = 2 - int(np.floor(np.log10(size)))
    low, high = (round(float(one[state + end]), digits) + 0 for end in ("_low", "_high"))
    return f"= {low:g}" if low == high else f"{low:g} to {high:g}"
