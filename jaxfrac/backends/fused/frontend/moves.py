"""The table of StableHLO's operations that move or combine elements.

Each index that comes from the data is clamped, as the specification asks.
"""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.extend.mlir.dialects import stablehlo

from jaxfrac.backends.base import Unsupported
from jaxfrac.backends.fused.frontend import arrays
from jaxfrac.backends.fused.frontend.arrays import (
    SMALL,
    Array,
    Index,
    Patched,
    Shape,
    Target,
    clamped,
    moved,
    viewed,
)
from jaxfrac.backends.fused.ir.values import BOOL, INDEX, Program, Value


class Operation(NamedTuple):
    """An operation's attributes, its first result's type, and the function that it applies."""

    program: Program
    attributes: Any
    shape: Shape
    dtype: np.dtype
    body: Callable[..., Sequence[Value]]

    def __call__(self, name: str) -> Any:
        """Return an attribute that is a number or a list of them."""
        found = self.attributes[name]
        return found.value if hasattr(found, "value") else list(found)


def _placed(rank: int, *parts: tuple[Sequence[int], Sequence[int | Value]]) -> Index:
    """Return the index that has each part's entries on its axes, and 0 on the others."""
    entries = {axis: i for axes, index in parts for axis, i in zip(axes, index, strict=True)}
    return tuple(entries.get(axis, 0) for axis in range(rank))


def _others(rank: int, *axes: int) -> list[int]:
    return [axis for axis in range(rank) if axis not in axes]


def _of(index: Sequence[Any], axes: Sequence[int]) -> tuple[Any, ...]:
    return tuple(index[axis] for axis in axes)


def constant(op: Operation) -> Array:
    given = op.attributes["value"]
    if given.is_splat:
        value = op.program.constant(given.get_splat_value().value, op.dtype)
        return Array(op.shape, op.dtype, op.program.root, lambda _: value)
    numbers = np.array(list(given) if op.dtype == BOOL else given, op.dtype)
    return arrays.of_numbers(numbers.reshape(op.shape), op.program)


def iota(op: Operation) -> Array:
    axis, zero = op("iota_dimension"), op.program.constant(0, INDEX)
    return Array(op.shape, op.dtype, op.program.root, lambda i: (zero + i[axis]).astype(op.dtype))


def broadcast_in_dim(op: Operation, x: Array) -> Array:
    axes = list(zip(op("broadcast_dimensions"), x.shape, strict=True))
    return viewed(op.shape, x, lambda i: tuple(i[axis] if n > 1 else 0 for axis, n in axes))


def reshape(op: Operation, x: Array) -> Array:
    old, new = ([a for a, n in enumerate(shape) if n != 1] for shape in (x.shape, op.shape))
    if _of(x.shape, old) == _of(op.shape, new):
        return viewed(op.shape, x, lambda i: _placed(len(x.shape), (old, _of(i, new))))

    def place(index: Index) -> Index:
        moving, fixed = arrays.offset(op.shape, index)
        if moving is None:
            return tuple(map(int, np.unravel_index(fixed, x.shape)))
        above = [(moving + fixed) / math.prod(x.shape[a + 1 :]) for a in range(len(x.shape))]
        return tuple(i - i / n * n for i, n in zip(above, x.shape, strict=True))

    return viewed(op.shape, x, place)


def transpose(op: Operation, x: Array) -> Array:
    axes = op("permutation")
    return viewed(op.shape, x, lambda i: _placed(len(i), (axes, i)))


def reverse(op: Operation, x: Array) -> Array:
    axes, ends = op("dimensions"), [n - 1 for n in x.shape]
    return viewed(
        op.shape, x, lambda at: tuple(ends[a] - i if a in axes else i for a, i in enumerate(at))
    )


def slice_(op: Operation, x: Array) -> Array:
    start, strides = op("start_indices"), op("strides")
    return viewed(op.shape, x, lambda i: moved(tuple(map(operator.mul, i, strides)), start))


def _window(x: Array, shape: Shape, starts: Sequence[Array]) -> Index:
    room = map(operator.sub, x.shape, shape)
    return tuple(clamped(start.at(()), most) for start, most in zip(starts, room, strict=True))


def dynamic_slice(op: Operation, x: Array, *starts: Array) -> Array:
    start = _window(x, op.shape, starts)
    return viewed(op.shape, x, lambda i: moved(i, start), *starts)


def _patched(x: Array, parts: list[Array], patch: Callable[[Target], None], fixed: bool) -> Array:
    """Return x with a patch. At `fixed` places in a small array, that takes no memory."""
    if not fixed or x.size > SMALL:
        return Patched(x.shape, x, parts, patch)
    cells = dict(zip(arrays.indices(x.shape), x.cells(), strict=True))
    patch(Target(cells, x.shape))
    return arrays.of_cells(x.shape, x.dtype, list(cells.values()), x.program)


def dynamic_update_slice(op: Operation, x: Array, update: Array, *starts: Array) -> Array:
    start = _window(x, update.shape, starts)
    patch = functools.partial(update.write, start=start)
    return _patched(x, [*starts, update], patch, arrays.is_fixed(start))


def concatenate(op: Operation, *xs: Array) -> Array:
    axis, rank = op("dimension"), len(op.shape)
    firsts = [0, *itertools.accumulate(x.shape[axis] for x in xs)]
    for x in xs:
        x.settle() if x.cost > 1 else None

    def patch(target: Target) -> None:
        for x, first in zip(xs, firsts, strict=False):
            x.write(target, _placed(rank, ([axis], [first])))

    def pick(index: Index) -> Value | None:
        if isinstance(i := index[axis], Value):
            return None
        part = sum(first <= i for first in firsts) - 1
        return xs[part].at((*index[:axis], i - firsts[part], *index[axis + 1 :]))

    return Patched(op.shape, None, xs, patch, pick)


def pad(op: Operation, x: Array, fill: Array) -> Array:
    lows, gaps = op("edge_padding_low"), [n + 1 for n in op("interior_padding")]
    # Padding below zero cuts elements off.
    firsts = tuple(max(-(low // gap), 0) for low, gap in zip(lows, gaps, strict=True))
    axes = zip(x.shape, op.shape, lows, gaps, firsts, strict=True)
    kept = tuple(max(min(n, -((low - m) // gap)) - first, 0) for n, m, low, gap, first in axes)

    def patch(target: Target) -> None:
        def put(tile: list[Index]) -> None:
            for index in (moved(i, firsts) for i in tile):
                target.put(moved(tuple(map(operator.mul, index, gaps)), lows), x.at(index))

        arrays.each(op.program, kept, SMALL if math.prod(kept) <= SMALL else 4, put)

    return _patched(viewed(op.shape, fill, lambda _: ()), [x], patch, True)


def _starts(places: Array, vector: int, batch: Index, count: int) -> list[Value]:
    """Return one row of the indices of a gather or a scatter."""
    rows = ((*batch[:vector], k, *batch[vector:]) for k in range(count))
    return [places.at(row if vector < len(places.shape) else batch) for row in rows]


def gather(op: Operation, x: Array, places: Array) -> Array:
    n, sizes = (
        stablehlo.GatherDimensionNumbers(op.attributes["dimension_numbers"]),
        op("slice_sizes"),
    )
    rank, vector, indexed, offsets = (
        len(x.shape),
        n.index_vector_dim,
        n.start_index_map,
        n.offset_dims,
    )
    windows = _others(rank, *n.collapsed_slice_dims, *n.operand_batching_dims)
    batched, sources = (
        n.operand_batching_dims,
        [a - (a > vector) for a in n.start_indices_batching_dims],
    )

    def place(index: Index) -> Index:
        batch = _of(index, _others(len(index), *offsets))
        starts = zip(_starts(places, vector, batch, len(indexed)), indexed, strict=True)
        start = [clamped(value, x.shape[axis] - sizes[axis]) for value, axis in starts]
        within = _placed(rank, (windows, _of(index, offsets)), (batched, _of(batch, sources)))
        return moved(_placed(rank, (indexed, start)), within)

    return viewed(op.shape, x, place, places)


def scatter(op: Operation, *xs: Array) -> Array:
    """A window that does not fit is dropped whole, as in XLA."""
    if len(xs) > 3:
        raise Unsupported("a scatter to several arrays")
    x, places, updates = xs
    n = stablehlo.ScatterDimensionNumbers(op.attributes["scatter_dimension_numbers"])
    rank, vector, indexed = len(x.shape), n.index_vector_dim, n.scattered_dims_to_operand_dims
    windows, offsets = (
        _others(rank, *n.inserted_window_dims, *n.input_batching_dims),
        n.update_window_dims,
    )
    batched, sources = (
        n.input_batching_dims,
        [a - (a > vector) for a in n.scatter_indices_batching_dims],
    )
    sizes = dict(zip(windows, _of(updates.shape, offsets), strict=True))
    room = [x.shape[axis] - sizes.get(axis, 1) for axis in indexed]

    def put(target: Target, tile: list[Index]) -> None:
        for index in tile:
            batch = _of(index, _others(len(index), *offsets))
            starts = list(zip(_starts(places, vector, batch, len(room)), room, strict=True))
            tests = [(y.astype(INDEX) >= 0) & (y.astype(INDEX) <= most) for y, most in starts]
            fits = functools.reduce(operator.and_, tests, op.program.constant(1, BOOL))
            within = _placed(rank, (windows, _of(index, offsets)), (batched, _of(batch, sources)))
            place = moved(
                _placed(rank, (indexed, list(itertools.starmap(clamped, starts)))), within
            )
            old = target.get(place)
            target.put(place, fits.where(op.body(old, updates.at(index))[0], old))

    def patch(target: Target) -> None:
        most = SMALL if fixed else 1
        arrays.each(op.program, updates.shape, most, functools.partial(put, target))

    small = max(updates.size, places.size) <= SMALL
    fixed = small and all(value.op == "constant" for value in places.cells())
    return _patched(x, [places, updates], patch, fixed) if x.size else x


def reduce(op: Operation, *xs: Array) -> list[Array]:
    inputs, starts, axes = xs[: len(xs) // 2], xs[len(xs) // 2 :], op("dimensions")
    shape = inputs[0].shape
    kept = _others(len(shape), *axes)

    def combine(so_far: Sequence[Value], index: Index, k: Index) -> Sequence[Value]:
        place = _placed(len(shape), (kept, index), (axes, k))
        return op.body(*so_far, *(x.at(place) for x in inputs))

    return arrays.reduced(op.shape, _of(shape, axes), xs, [x.at(()) for x in starts], combine)


def reduce_window(op: Operation, x: Array, start: Array, *more: Array) -> list[Array]:
    """JAX writes a cumulative sum as one."""
    spaced = ("window_strides", "base_dilations", "window_dilations")
    if more or any(set(op(name)) - {1} for name in spaced if name in op.attributes):
        raise Unsupported("a reduction over spaced windows")
    padding = (
        list(op.attributes["padding"]) if "padding" in op.attributes else [0] * 2 * len(x.shape)
    )
    if not x.size:  # There is only padding.
        x = viewed((1,) * len(x.shape), start, lambda _: ())
    x.settle() if x.cost else None

    def combine(so_far: Sequence[Value], index: Index, k: Index) -> Sequence[Value]:
        zero, inside, place = op.program.constant(0, INDEX), op.program.constant(1, BOOL), []
        for i, j, low, n, m in zip(index, k, padding[::2], x.shape, op.shape, strict=True):
            if n == m and not low and not isinstance(j, Value) and not j:
                place.append(i)
                continue
            at = zero + i + j - low
            inside, place = inside & (at >= 0) & (at < n), [*place, clamped(at, n - 1)]
        return op.body(*so_far, inside.where(x.at(tuple(place)), start.at(())))

    over = tuple(op("window_dimensions"))
    return arrays.reduced(op.shape, over, [x, start], [start.at(())], combine)


def dot_general(op: Operation, x: Array, y: Array) -> list[Array]:
    n = stablehlo.DotDimensionNumbers(op.attributes["dot_dimension_numbers"])
    sides, first = [], len(n.lhs_batching_dimensions)
    for array, batch, summed in (
        (x, n.lhs_batching_dimensions, n.lhs_contracting_dimensions),
        (y, n.rhs_batching_dimensions, n.rhs_contracting_dimensions),
    ):
        array.settle() if array.cost else None
        free = _others(len(array.shape), *batch, *summed)
        own, first = [*range(len(batch)), *range(first, first + len(free))], first + len(free)
        sides.append((array, [*batch, *free], own, summed))

    def combine(so_far: Sequence[Value], index: Index, k: Index) -> Sequence[Value]:
        a, b = (
            array.at(_placed(len(array.shape), (axes, _of(index, own)), (summed, k))).astype(
                op.dtype
            )
            for array, axes, own, summed in sides
        )
        return [so_far[0] | (a & b) if op.dtype == BOOL else so_far[0] + a * b]

    over = _of(x.shape, n.lhs_contracting_dimensions)
    return arrays.reduced(op.shape, over, [x, y], [op.program.constant(0, op.dtype)], combine)


MOVES: dict[str, Callable[..., Array | list[Array]]] = {
    function.__name__.rstrip("_"): function
    for function in (
        *(constant, iota, broadcast_in_dim, reshape, transpose, reverse, slice_, dynamic_slice),
        *(dynamic_update_slice, concatenate, pad, gather, scatter),
        *(reduce, reduce_window, dot_general),
    )
}
