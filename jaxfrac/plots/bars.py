"""Knobs ranked by a number, as bars."""

from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Float

from jaxfrac.plots import canvas as c

_MOST_BARS = 30


def bars(
    heading: str, axis: str, knobs: Sequence[str], series: Mapping[str, Float[np.ndarray, "_ knob"]]
) -> c.Picture:
    """Draw each series' first row, and its interval if two more rows give one. The last ranks."""
    order = np.argsort(-np.abs([*series.values()][-1][0]), kind="stable")[:_MOST_BARS]
    heading += f" (largest {_MOST_BARS} of {len(knobs)})" * (len(knobs) > _MOST_BARS)
    figure = c.canvas(heading, 7.2, max(3, 1.5 + (0.18 + 0.14 * len(series)) * len(order)))
    ax, height = figure.subplots(), 0.76 / len(series)
    for i, (text, rows) in enumerate(series.items()):
        value, *ends = rows[:, order]
        places = np.arange(len(order)) + height * (i + 0.5) - 0.38
        colours = np.where(value < 0, *c.COLOURS[:2]) if len(series) == 1 else c.COLOURS[4 - 4 * i]
        errors = np.abs(ends - value) if ends else None
        drawn = ax.barh(places, value, height, xerr=errors, color=colours, label=text or None)
        texts = [f"{round(x, 3) + 0.0:g}" for x in value]
        ax.bar_label(drawn, texts, padding=3, fontsize=8.5)
    if all(np.isnan(rows).all() for rows in series.values()):
        ax.text(0.5, 0.5, "not defined", ha="center", transform=ax.transAxes)
    ax.set_yticks(range(len(order)), [c.symbol(knobs[i]) for i in order])
    ax.set(xlabel=axis, ylim=(max(len(order), 1) - 0.4, -0.6))
    ax.axvline(0, color="0.4", lw=0.7)
    ax.use_sticky_edges = False
    ax.margins(x=0.12)
    return figure
