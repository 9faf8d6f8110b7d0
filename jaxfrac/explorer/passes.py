"""Compute a view in short steps, each pass twice as fine as the last, down to a member a pixel."""

import json
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

import jaxfrac as jf
from jaxfrac.explorer.painters import Image, Painter
from jaxfrac.explorer.views import Axis

_STEP, _FRAME = 0.15, 0.4  # seconds: of one call of the job, and between pictures within a pass


class Frame(NamedTuple):
    """A picture of a view, with its place on the page: x, y, width and height.

    `counts` has the members along each axis of the last whole pass, and `described` the problem as
    results record it.
    """

    image: Image
    place: tuple[float, ...]
    counts: tuple[int, ...]
    share: float  # of the work that is done
    described: dict[str, Any]


def frames(
    problem: "jf.Problem", painter: Painter, width: int, height: int
) -> Iterator[Frame | None]:
    """Yield after each call of the job: a picture, or None. No member is computed twice."""
    view, plane = painter.view, len(painter.view.axes) == 2
    values = [axis.values(n) for axis, n in zip(view.axes, (width, height), strict=False)]
    chained = view.arguments.get("warm_start", False)  # Each member needs the one before it.
    cells: np.ndarray = np.zeros((1, 1), painter.kind)
    counts = (width, height)[: 1 + plane]
    size, done, shown = 256 if plane else 64, 0, time.perf_counter()
    for turn, stride in enumerate((32, 16, 8, 4, 2, 1) if plane else (16, 4, 1)):
        grid = [x[::stride] for x in values]
        shape = len(grid[-1]) if plane else 1, len(grid[0])
        factor = 2 if plane else 4
        old = np.indices(shape) // factor * bool(turn)
        missing = (np.indices(shape) % factor).any(axis=0) | (not turn or chained)
        cells, order = cells[*old], np.flatnonzero(missing)
        order = order if chained else np.random.default_rng(0).permutation(order)
        while order.size:
            part, order = np.split(order, [len(order) if chained else size])
            rows, columns = np.unravel_index(part, shape)
            own = zip(view.axes, grid, (columns, rows), strict=False)
            members, start = {axis.knob: x[i] for axis, x, i in own}, time.perf_counter()
            result = view.run(problem, **{"sweep" if chained else "members": members})
            cells[rows, columns], done = painter.cells(result), done + len(part)
            size = _next_size(size, len(part), time.perf_counter() - start, 2**16 if plane else 512)
            if order.size and not (turn and time.perf_counter() - shown > _FRAME):
                yield None
                continue
            counts = counts if order.size or not plane else (shape[1], shape[0])
            image = painter.paint(cells.copy(), height)
            spans = [_extent(*own, stride) for own in zip(view.axes, values, strict=True)]
            (x, dx), (y, dy) = (*spans, (image.span[0], image.span[1] - image.span[0]))[:2]
            share = 1 if stride == 1 and not order.size else min(done / width / height**plane, 0.99)
            yield Frame(image, (x, y, dx, dy), counts, share, json.loads(result.attrs["problem"]))
            shown = time.perf_counter()


def _next_size(size: int, taken: int, seconds: float, most: int) -> int:
    """Return how many members the next call gets: a power of two, so that few sizes compile."""
    if seconds > 4 * _STEP:
        return max(size // 2, 16)
    return min(2 * size, most) if seconds < _STEP and taken == size else size


def _extent(axis: Axis, values: np.ndarray, stride: int) -> tuple[float, float]:
    """Return where the cells around every `stride`th value begin, and their length."""
    low, high = axis.place(values[[0, -1]])
    cell = stride * (high - low) / (len(values) - 1)
    return low - cell / 2, cell * len(values[::stride])
