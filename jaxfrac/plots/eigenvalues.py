"""Eigenvalues against Matignon's sector, and multipliers against the unit circle."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from jaxfrac import schemes
from jaxfrac.plots import canvas as c

_UNSTABLE = "#f6dfd3"
_MARKERS = "os^Dv<>P"
_MOST_LABELS = 12


def eigenvalues(data: xr.Dataset) -> c.Picture:
    """Draw the system's eigenvalues, and beside them the scheme's multipliers if it has any."""
    problem, heading = c.described(data), c.title(data)
    if "critical_step" in data:
        heading += f": {data['loss'].item()}"
    data = data if "equilibrium" in data.dims else data.expand_dims("equilibrium")
    parts = ["eigenvalue", "multiplier"] if "multiplier_real" in data else ["eigenvalue"]
    if data.sizes["equilibrium"] and schemes.iterates(problem["scheme"]["name"]):
        parts = parts[-1:]
    figure = c.canvas(heading, 2.4 + 3.6 * len(parts), 5)
    for ax, part in zip(figure.subplots(1, len(parts), squeeze=False)[0], parts, strict=True):
        values = data[f"{part}_real"].values + 1j * data[f"{part}_imag"].values
        size = np.abs(values[np.isfinite(values)]).max(initial=0)
        if part == "eigenvalue" and len(values) and data["critical_order"].isnull().all():
            _frame(ax, "eigenvalues of f (they alone do not decide)", 1.15 * size or 1)
        elif part == "eigenvalue":
            _sector(ax, problem["order"][0], 1.15 * size or 1)
        else:
            _circle(ax, 1.15 * max(size, 1))
        for i, row in enumerate(values):
            place = ", ".join(f"{float(data[x][i]):.5g}" for x in c.states_of(data)[:4])
            text = (
                f"({place}{', ...' * (len(c.states_of(data)) > 4)}): {data['stability'].values[i]}"
            )
            style = {"color": c.COLOURS[i % len(c.COLOURS)], "mfc": "none", "mew": 1.3}
            style["label"] = text if i < _MOST_LABELS else None
            ax.plot(row.real, row.imag, _MARKERS[i % len(_MARKERS)], **style)
        ax.set(xlabel="real part", ylabel="imaginary part", aspect="equal")
        if not len(values):
            ax.text(0, 0, "no equilibrium was found", ha="center")
    return figure


def _frame(ax: Axes, title: str, reach: float) -> None:
    ax.set(title=title, xlim=(-reach, reach), ylim=(-reach, reach))
    ax.axhline(0, color="0.7", lw=0.6)
    ax.axvline(0, color="0.7", lw=0.6)


def _sector(ax: Axes, order: float, reach: float) -> None:
    arc = np.append(0, 2 * reach * np.exp(1j * np.linspace(-1, 1, 64) * order * np.pi / 2))
    ax.fill(arc.real, arc.imag, fc=_UNSTABLE, ec="0.4", lw=0.7)
    _frame(ax, "eigenvalues of f (shaded: unstable)", reach)


def _circle(ax: Axes, reach: float) -> None:
    circle = np.exp(1j * np.linspace(0, 2 * np.pi, 200))
    ax.set_facecolor(_UNSTABLE)
    ax.fill(circle.real, circle.imag, fc="white", ec="0.4", lw=0.7)
    _frame(ax, "multipliers of a step (shaded: unstable)", reach)
