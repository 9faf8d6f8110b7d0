"""Phase portraits in two and three dimensions."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from jaxfrac._common.values import phase_states
from jaxfrac.plots import canvas as c
from jaxfrac.plots.options import current
from jaxfrac.plots.runs import colour_bar, line_style, members_drawn

_FILLS = {"stable": "black", "unstable": "white", "marginal": "0.6"}


def phase_portrait(data: xr.Dataset, states: Sequence[str] | None = None) -> c.Picture:
    """Draw trajectories against each other, with the equilibria and field of the result's scene."""
    scene = json.loads(data.attrs.get("scene", "{}"))
    shown = phase_states(states or current().states or scene.get("states"), c.states_of(data))
    scene = scene if scene.get("states") == shown else {}
    runs, labels, colours, note = members_drawn(data)
    figure = c.canvas(c.title(data) + note, 6.4, 5.6)
    ax: Any = figure.add_subplot(projection="3d" if len(shown) == 3 else None)
    if all(knob.field == "y0" for knob in c.varied(data)) and "variant" not in data.dims:
        labels, colours = [], [c.COLOURS[0]] * runs.sizes["_run"]  # The dots tell starts apart.
    colours = colours or colour_bar(figure, data, runs)
    paths = np.stack([runs[state].transpose("_run", ...).values for state in shown], axis=-1)
    marks = scene.get("equilibria", [])
    low, high = _limits(paths, runs["ok"].values, [mark["y"] for mark in marks])
    for axis, state, *ends in zip("xyz", shown, low, high, strict=False):
        ax.set(**{f"{axis}label": c.label(state), f"{axis}lim": ends})
    if "field" in scene:
        points, f = np.array(scene["field"])
        _arrows(ax, points, f, high - low)
    for i, path in enumerate(paths):
        path = path[np.isfinite(path).all(axis=1)]
        if not runs["ok"][i]:
            path = path[np.logical_and.accumulate(((path >= low) & (path <= high)).all(axis=1))]
            ax.plot(*path[-1:].T, "x", color=c.FAILED, mew=2, label=c.failures(data), zorder=5)
        style = {"color": colours[i], "ls": line_style(data, i), "lw": 0.9}
        ax.plot(*path.T, label=(labels and labels[i]) or None, **style)
        ax.plot(*path[:1].T, ".", color=colours[i])
    for mark in marks:
        style = {"mfc": _FILLS[mark["stability"]], "label": f"{mark['stability']} equilibrium"}
        ax.plot(*np.array([mark["y"]]).T, "o", color="black", zorder=6, **style)
    if len(shown) == 3:
        ax.set_box_aspect(None, zoom=0.9)
    return figure


def _limits(
    paths: np.ndarray, ok: np.ndarray, marks: list[list[float]]
) -> tuple[np.ndarray, np.ndarray]:
    """Return a box around the sound paths, all the starts and the equilibria."""
    sound = (
        paths[ok] if ok.any() else paths[:, : max(2, np.isfinite(paths[0, :, 0]).sum() * 4 // 5)]
    )
    points = np.vstack([sound.reshape(-1, paths.shape[-1]), paths[:, 0], *marks])
    low, high = np.nanmin(points, axis=0), np.nanmax(points, axis=0)
    pad = np.maximum(0.05 * (high - low), 1e-6 * np.abs(high))
    return low - np.where(pad > 0, pad, 0.05), high + np.where(pad > 0, pad, 0.05)


def _arrows(ax: Any, points: np.ndarray, f: np.ndarray, span: np.ndarray) -> None:
    """Draw the direction of f, by arrows of one length on the page."""
    moving = (f != 0).any(axis=-1)
    if not moving.any():
        return
    points, f = points[moving], f[moving]
    arrows = f / np.linalg.norm(f / span, axis=1, keepdims=True)
    if len(span) == 2:
        flat = {"angles": "xy", "scale_units": "xy", "scale": 30, "pivot": "middle", "width": 0.003}
        ax.quiver(*points.T, *arrows.T, color="0.72", **flat)
    else:  # Heads are drawn in the data's units, so unequal scales would distort them.
        ax.quiver(*points.T, *arrows.T, color="0.7", length=0.06, arrow_length_ratio=0, lw=0.6)
        ax.plot(*(points + 0.06 * arrows).T, ".", color="0.7", ms=2)
