"""What a picture is drawn on: a figure of its own, or the user's axes."""

import io
import re
import textwrap
import warnings
from collections.abc import Sequence
from typing import Any, cast

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import Normalize, TwoSlopeNorm
from matplotlib.figure import Figure

from jaxfrac._common.errors import InputError
from jaxfrac._common.warnings import DataWarning
from jaxfrac.plots.labels import is_math, label
from jaxfrac.plots.options import current

_HIDDEN = r"_(?!child\d+$|nolegend_$)"


class Picture(Figure):
    """A figure that a notebook shows, though pyplot does not hold on to it.

    Its legend gets the `handles`, after what is labelled in its panels.
    """

    handles: list[Artist]

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=100)
        return buffer.getvalue()


class _Borrowed:
    """Stands in for a `Picture`, and hands out the user's axes as its panels."""

    def __init__(self, axes: Sequence[Axes]) -> None:
        self.axes, self.handles = [*axes], list[Artist]()

    def subplots(self, rows: int = 1, columns: int = 1, squeeze: bool = True, **_: object) -> Any:
        if rows * columns != len(self.axes):
            raise InputError(
                f"this picture has {rows * columns} panel(s), and ax has {len(self.axes)}. Give "
                "an Axes for each, or choose states."
            )
        grid = np.array(self.axes, object).reshape(rows, columns)
        return grid.item() if squeeze and grid.size == 1 else grid

    def add_subplot(self, projection: str | None) -> Axes:
        if (self.subplots().name == "3d") != (projection == "3d"):
            raise InputError('three states need an Axes with projection="3d", and two a plain one.')
        return self.axes[0]

    def colorbar(self, colours: Any, **options: Any) -> None:
        self.axes[0].figure.colorbar(colours, **{"ax": getattr(colours, "axes", None), **options})

    def align_ylabels(self) -> None:
        """The layout is the user's."""

    def set_figheight(self, height: float) -> None:
        """So is the size."""


def canvas(heading: str, width: float, height: float) -> Picture:
    """Return an empty figure with a heading."""
    if current().axes:
        return cast(Picture, _Borrowed(current().axes))
    width, height = current().size or (width, height)
    figure = Picture(figsize=(width, height), layout="constrained")
    figure.handles = []
    # matplotlib's own wrapping would read $ as mathematics.
    lines = (textwrap.fill(x, int(11 * width), max_lines=3) for x in heading.splitlines()[:3])
    heading = "\n".join(filter(None, lines)) if current().title is None else str(current().title)
    if heading:
        figure.suptitle(heading, parse_math=is_math(heading))
    return figure


def finished(figure: Picture) -> Any:
    """Add the legend, apply what the user chose, and return matplotlib's figure."""
    looks = current()
    for name, ends in looks.limits.items():
        if not _limit(figure, name, *ends):
            warnings.warn(f"limits: this picture has no axis of {name}.", DataWarning, stacklevel=4)
    titled = [ax for ax in figure.axes if ax.get_title()]
    if looks.title == "" and len(titled) == 1 and not looks.axes:
        titled[0].set_title("")
    if not looks.axes:
        figure.set_size_inches(looks.size or (figure.get_figwidth(), figure.get_figheight()))
    elif looks.title is not None:
        looks.axes[0].set_title(looks.title)
    _legend(figure)
    return looks.axes[0].figure.figure if looks.axes else figure


def _limit(figure: Picture, name: str, low: float, high: float) -> bool:
    """Set the range of each axis or colour scale of this name, and say whether there is one."""
    texts = [prefix + label(name) for prefix in ("", "peaks of ", "final ")]
    scales = [x for ax in figure.axes for x in ax.collections if x.colorbar]
    bars: Any = [x.colorbar for x in scales]
    axes = [(ax, x) for ax in figure.axes for x in "xyz" if hasattr(ax, f"{x}axis")]
    axes = [(ax, x) for ax, x in axes if ax not in [bar.ax for bar in bars]]
    if name == "exponent":  # Its axes are those that no knob has.
        axes = [(ax, x) for ax, x in axes if x == "y" and not bars]
    else:
        axes = [(ax, x) for ax, x in axes if getattr(ax, f"get_{x}label")() in texts]
        bars = [bar for bar in bars if bar.ax.get_ylabel() in texts]
    for ax, which in axes:
        ax.set(**{f"{which}lim": (low, high)})
    for bar in bars:
        centre, (low, high) = getattr(bar.norm, "vcenter", np.nan), sorted((low, high))
        own = TwoSlopeNorm(centre, low, high) if low < centre < high else Normalize(low, high)
        bar.mappable.set_norm(own)
    return bool(axes or bars)


def _legend(figure: Picture) -> None:
    """Put one legend under the panels, or into the first of the user's, with each label once."""
    found = [handle for ax in figure.axes for handle in ax.get_legend_handles_labels()[0]]
    # matplotlib leaves out labels that begin with _, as a user's may.
    found += [x for ax in figure.axes for x in ax.lines if re.match(_HIDDEN, str(x.get_label()))]
    handles = {str(handle.get_label()): handle for handle in (*found, *figure.handles)}
    if not handles:
        return
    entries = handles.values(), ["."] * len(handles)
    if current().axes:
        box = figure.axes[0].legend(*entries)
    else:
        most = min(4, 15 * figure.get_figwidth() // (max(map(len, handles)) + 6))
        columns = min(len(handles), max(int(most), 1))
        box = figure.legend(*entries, loc="outside lower center", ncols=columns, frameon=False)
    for text, words in zip(box.get_texts(), handles, strict=True):
        text.set(text=words, parse_math=is_math(words))
