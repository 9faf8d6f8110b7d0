"""From each job's results to an image, whose pixels are numbers in a palette."""

from collections.abc import Sequence
from typing import NamedTuple

import matplotlib as mpl
import numpy as np
import xarray as xr
from scipy.optimize import linear_sum_assignment

from jaxfrac.explorer.views import View

Span = tuple[float, float]
INK, _FAILED, _UNDECIDED = "#14213d", "#e69f00", "#d9d9d9"
_SHADES, _MOST_SAMPLES = 64, 20_000
_PERIODS = "#ffffb3 #c7e9a0 #80cdc1 #5ab45a #bcbd22 #01857a #8c6d31 #1b7837".split()
_REGIMES = {
    "equilibrium": "#0072b2",
    **{f"period {i}": colour for i, colour in enumerate(_PERIODS, 1)},
    f"period above {len(_PERIODS)}": "#102515",
    "quasi-periodic": "#a6d8f5",
    "chaotic": "#b2182b",
    "diverged": _FAILED,
    "undecided": _UNDECIDED,
}


class Image(NamedTuple):
    """Its rows run upwards. `span` is their range, unless they are those of a knob."""

    codes: np.ndarray
    palette: Sequence[str]
    legend: Sequence[tuple[str, str]]  # texts with their colours
    span: Span = (0, 1)


class Painter:
    """Keeps a cell of each member, and paints a grid of cells."""

    kind: type = float

    def __init__(self, view: View, states: Sequence[str], earlier: "Painter | None" = None) -> None:
        """An `earlier` one painted another window of the same view."""
        self.view, self.states = view, states

    def cells(self, result: xr.Dataset) -> np.ndarray:
        raise NotImplementedError

    def paint(self, cells: np.ndarray, height: int) -> Image:
        raise NotImplementedError


def _ramp(name: str, low: float = 0) -> list[str]:
    return [mpl.colors.to_hex(x) for x in mpl.colormaps[name](np.linspace(low, 1, _SHADES))]


def _fitted(values: np.ndarray) -> Span:
    """Return a range for the values, less the few that are on their way to infinity."""
    values = values[np.abs(values) < 1e300]
    if not values.size:
        return 0, 1
    least, low, high, most = np.quantile(values[:: len(values) // 10**5 + 1], (0, 0.002, 0.998, 1))
    reach = 10 * (high - low) or np.inf
    low, high = low if least < low - reach else least, high if most > high + reach else most
    pad = max(0.05 * (high - low), 1e-6 * abs(high)) or 0.05
    return float(low - pad), float(high + pad)


def _with_failures(codes: np.ndarray, palette: list[str], failed: np.ndarray, span: Span) -> Image:
    legend = (
        [] if codes.any() or failed.all() else [("All points lie outside this window.", "none")]
    )
    legend += [("failed", _FAILED)] if failed.any() else []
    codes[:6, failed] = len(palette) + 1
    return Image(codes, ["#ffffff00", *palette, _FAILED], legend, span)


class Diagram(Painter):
    kind = object

    def cells(self, result: xr.Dataset) -> np.ndarray:
        values = result[self.view.state].where(result["ok"]).values[..., -_MOST_SAMPLES:]
        ok, cells = result["ok"].values.reshape(len(values), -1), np.empty(len(values), object)
        for i in np.flatnonzero(ok.any(axis=1)):
            cells[i] = values[i][np.isfinite(values[i])]
        return cells

    def paint(self, cells: np.ndarray, height: int) -> Image:
        own = [np.zeros(0) if x is None else x for x in cells[0]]
        values, sizes = np.concatenate(own), np.array([*map(len, own)])
        low, high = span = self.view.span or _fitted(values)
        seen = (values >= low) & (values < high)
        rows = ((values[seen] - low) / (high - low) * height).astype(int).clip(0, height - 1)
        pixels = rows * len(own) + np.repeat(np.arange(len(own)), sizes)[seen]
        counts = np.bincount(pixels, minlength=height * len(own)).reshape(height, -1)
        counts[1:] += counts[:-1].copy()  # A dot is two pixels high.
        shades = np.log1p(counts) / np.log1p(np.maximum(sizes / 20, 1))
        codes = np.ceil(_SHADES * shades.clip(0, 1)).astype(np.uint8)
        failed = np.array([x is None for x in cells[0]])
        return _with_failures(codes, _ramp("Greys", 0.45), failed, span)


class Exponent(Painter):
    def cells(self, result: xr.Dataset) -> np.ndarray:
        return result["exponent"].isel(index=0).where(result["ok"]).values.clip(-1e300)

    def paint(self, cells: np.ndarray, height: int) -> Image:
        return self._map(cells) if len(self.view.axes) == 2 else self._curve(cells[0], height)

    def _curve(self, values: np.ndarray, height: int) -> Image:
        low, high = span = self.view.span or _fitted(np.append(values, 0))
        own = (values.clip(2 * low - high, 2 * high - low) - low) / (high - low) * height
        ends, rows = np.stack([own, np.append(own[:1], own[:-1])]), np.arange(height)[:, None]
        codes = np.zeros((height, len(own)), np.uint8)
        codes[np.abs(rows[:, 0] + 0.5 + low / (high - low) * height) <= 0.5] = 1
        line = (rows >= np.fmin(*ends) - 1.5) & (rows <= np.fmax(*ends) + 0.5) & np.isfinite(own)
        codes[line] = 2
        return _with_failures(codes, ["#aaaaaa", INK], np.isnan(values), span)

    def _map(self, values: np.ndarray) -> Image:
        """Each side of zero has its own scale: weak chaos would vanish beside strong damping."""
        ends = [np.quantile(x[x > 0], 0.98) if (x > 0).any() else 0 for x in (-values, values)]
        low, high = np.maximum(ends, 0.1 * max(ends) or 1)
        shares = (np.nan_to_num(values).clip(-low, high) / np.where(values < 0, low, high) + 1) / 2
        codes = np.where(np.isnan(values), _SHADES, shares * (_SHADES - 1) + 0.5).astype(np.uint8)
        palette = [*_ramp("RdBu_r"), _FAILED]
        marks = zip((-low, -low / 2, 0, high / 2, high), (0, 16, 32, 47, 63), strict=True)
        legend = [(f"{x:.2g}", palette[i]) for x, i in marks]
        return Image(codes, palette, legend + [("failed", _FAILED)] * bool(np.isnan(values).any()))


class Regimes(Painter):
    kind = np.uint8

    def cells(self, result: xr.Dataset) -> np.ndarray:
        codes = (result["regime"].values[:, None] == np.array([*_REGIMES])).argmax(axis=1)
        periods = result["period"].values.clip(0, len(_PERIODS) + 1)
        return np.where(periods > 0, periods, codes)

    def paint(self, cells: np.ndarray, height: int) -> Image:
        entries = [*_REGIMES.items()]
        return Image(cells, [*_REGIMES.values()], [entries[i] for i in np.unique(cells)])


class Basins(Painter):
    """Each call of the job numbers its attractors anew. Here they keep their numbers."""

    kind = np.uint8
    _COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#56b4e9", *_PERIODS)

    def __init__(self, view: View, states: Sequence[str], earlier: Painter | None = None) -> None:
        super().__init__(view, states)
        none = np.zeros((0, 3, len(states)))
        self._known: np.ndarray = earlier._known if isinstance(earlier, Basins) else none

    def cells(self, result: xr.Dataset) -> np.ndarray:
        parts = [[result[x + end] for x in self.states] for end in ("_low", "", "_high")]
        found: np.ndarray = np.array(parts).transpose(2, 0, 1)
        both = np.vstack([self._known, found])
        starts = max(abs(end) for axis in self.view.axes for end in axis[1:3])
        sizes = np.abs(both).max(axis=(0, 1), initial=0)
        swept = [any(x.knob == f"y0.{state}" for x in self.view.axes) for state in self.states]
        sizes = np.maximum(sizes, np.where(swept, starts, 1e-6 * sizes.max() + 1e-300))
        gaps = (np.abs(found[:, None] - self._known) / sizes).max(axis=(2, 3))
        far = gaps > 3 * self.view.arguments.get("tolerance", 0.03)
        numbers = np.full(len(found), -1)
        for i, j in zip(*linear_sum_assignment(gaps + 1e3 * far), strict=True):
            numbers[i] = -1 if far[i, j] else j
        new = numbers < 0
        numbers[new] = len(self._known) + np.arange(new.sum())
        self._known = np.vstack([self._known, found[new]])
        return np.append(2 + numbers.clip(0, len(self._COLOURS)), [0, 1])[result["basin"].values]

    def paint(self, cells: np.ndarray, height: int) -> Image:
        texts = [
            "undecided",
            "diverged",
            *map(self._place, self._known[: len(self._COLOURS)]),
            "others",
        ]
        palette = [_UNDECIDED, _FAILED, *self._COLOURS, INK]
        shares = np.bincount(cells.ravel()) / cells.size
        legend = [(f"{texts[i]} ({shares[i]:.1%})", palette[i]) for i in np.flatnonzero(shares)]
        return Image(cells, palette, legend)

    def _place(self, outline: np.ndarray) -> str:
        means = zip(self.states[:3], outline[1], strict=False)
        return "about " + ", ".join(f"{state} = {x:.3g}" for state, x in means)


PAINTERS = {"bifurcation": Diagram, "lyapunov": Exponent, "regimes": Regimes, "basins": Basins}
