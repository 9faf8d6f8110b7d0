"""Arrays, as functions from an index to a value.

A small array is its elements, in registers. A large one is computed in the loop that reads it,
unless that would repeat much work. A buffer is written once, or carried by a loop and then changed
only at the end of each turn.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxfrac.backends.fused.ir.values import INDEX, Buffer, Offset, Program, Scope, Value, innermost

SMALL = 24  # elements
_UNROLLED = 32  # operations in a turn of a loop over elements
_COLUMNS = 3
_ACCUMULATORS = 12  # A sum keeps so many in registers, which hide each other's latency.

Shape: TypeAlias = tuple[int, ...]
Index: TypeAlias = tuple[int | Value, ...]
Element: TypeAlias = Callable[[Index], Value]


def is_fixed(index: Index) -> bool:
    return not any(isinstance(i, Value) for i in index)


def indices(shape: Shape) -> list[Index]:
    return list(itertools.product(*map(range, shape)))


def offset(shape: Shape, index: Index) -> Offset:
    moving, fixed = None, 0
    for axis, i in enumerate(index):
        stride = math.prod(shape[axis + 1 :])
        if isinstance(i, Value):
            moving = moving + i * stride if moving else i * stride
        else:
            fixed += i * stride
    return moving, fixed


def clamped(start: Value, most: int) -> int | Value:
    """Return a value from the data as an index from 0 to `most`."""
    if start.op == "constant" or not most:
        return min(max(start.extra, 0), most) if most else 0
    wide = start.astype(np.uint64 if start.dtype.kind == "u" else INDEX)
    return wide.maximum(0).minimum(most).astype(INDEX)


class Target(NamedTuple):
    """Where an array is written: to a buffer, or to the elements of a small one."""

    place: Buffer | dict[Index, Value]
    shape: Shape
    mask: Value | None = None

    def get(self, index: Index) -> Value:
        if isinstance(self.place, dict):
            return self.place[index]
        return self.place.scope.program.load(self.place, offset(self.shape, index), None)

    def put(self, index: Index, value: Value) -> None:
        if isinstance(self.place, dict):
            self.place[index] = value
        else:
            value.scope.program.store(self.place, offset(self.shape, index), value, self.mask)


class Array:
    """An array whose `element` costs about `cost` operations, and holds throughout `scope`.

    It reads the buffers in `aligned` at its own index, and those in `crossed` anywhere.
    """

    in_registers = SMALL
    aligned: frozenset[Buffer] = frozenset()
    crossed: frozenset[Buffer] = frozenset()

    def __init__(
        self, shape: Shape, dtype: np.dtype, scope: Scope, element: Element, cost: int = 0
    ) -> None:
        self.shape, self.dtype, self.scope, self.size = shape, dtype, scope, math.prod(shape)
        self.element, self.cost, self.program = element, cost, scope.program
        self.buffer: Buffer | None = None
        self._known: dict[Index, Value] = {}

    def at(self, index: Index) -> Value:
        if index not in self._known:
            self._known[index] = self.element(index)
        return self._known[index]

    def cells(self) -> list[Value]:
        return [self.at(index) for index in indices(self.shape)]

    def write(self, target: Target, start: Index = ()) -> None:
        """Write the array to a target, or to its part from `start` on."""

        def put(tile: list[Index]) -> None:
            values = list(map(self.at, tile))  # Read first: the target may be a source.
            for index, value in zip(tile, values, strict=True):
                target.put(moved(index, start) if start else index, value)

        most = self.size if self.size <= self.in_registers else _UNROLLED // (self.cost + 2)
        each(self.program, self.shape, most, put)

    def load(self, index: Index) -> Value:
        """Return an element from memory."""
        return self.program.load(self.stored(), offset(self.shape, index), self.scope)

    def stored(self) -> Buffer:
        if self.buffer is None:
            buffer = Buffer(self.scope, self.dtype, self.size)
            with self.program.inside(self.scope):
                self.write(Target(buffer, self.shape))
            self.buffer = buffer
        return self.buffer

    def settle(self) -> None:
        """Compute the array now, once for all that read it."""
        if self.cost or self.aligned or self.crossed:
            self.buffer = None if self.buffer in self.aligned else self.buffer
            self.stored()
            self.element, self.cost, self._known = self.load, 0, {}
            self.aligned = self.crossed = frozenset()


class Patched(Array):
    """An array that `patch` writes over a `base`. A loop that carries the base does so in place.

    The patch reads the arrays in `parts`. `pick` gives an element directly, where it can.
    """

    def __init__(
        self,
        shape: Shape,
        base: Array | None,
        parts: Sequence[Array],
        patch: Callable[[Target], None],
        pick: Callable[[Index], Value | None] = lambda index: None,
    ) -> None:
        sources = [*parts, *([base] if base else [])]
        scope = innermost([x.scope for x in sources])
        super().__init__(shape, sources[-1].dtype, scope, lambda i: pick(i) or self.load(i))
        self.base, self.parts, self.patch, self.crossed = base, parts, patch, _read_by(sources)

    def write(self, target: Target, start: Index = ()) -> None:
        if start or (self.buffer and not self.lies_in(target.place)):
            return super().write(target, start)
        if self.base and (self.base.buffer is None or self.base.buffer is not target.place):
            self.base.write(target)
        self.patch(target)

    def lies_in(self, place: object) -> bool:
        """Say whether this is patches over what `place` holds."""
        base = self.base
        if isinstance(base, Patched):
            return base.lies_in(place)
        return base is not None and base.buffer is place


def _read_by(sources: Sequence[Array]) -> frozenset[Buffer]:
    return frozenset().union(*(x.aligned | x.crossed for x in sources))


def moved(index: Index, start: Index) -> Index:
    return tuple(i + j for i, j in zip(index, start, strict=True))


def of_cells(shape: Shape, dtype: np.dtype, cells: Sequence[Value], program: Program) -> Array:
    """Return an array in registers. It is stored if it comes to be read at a varying index."""

    def element(index: Index) -> Value:
        return cells[offset(shape, index)[1]] if is_fixed(index) else array.load(index)

    array = Array(shape, dtype, innermost([program.root, *(x.scope for x in cells)]), element)
    array.in_registers = array.size
    return array


def of_buffer(shape: Shape, buffer: Buffer, scope: Scope) -> Array:
    load = scope.program.load
    array = Array(shape, buffer.dtype, scope, lambda i: load(buffer, offset(shape, i), scope))
    array.buffer = buffer
    return array


def of_numbers(numbers: np.ndarray, program: Program) -> Array:
    def element(index: Index) -> Value:
        if is_fixed(index):
            return program.constant(numbers.item(offset(numbers.shape, index)[1]), numbers.dtype)
        program.tables[buffer] = numbers
        return program.load(buffer, offset(numbers.shape, index), program.root)

    buffer = Buffer(program.root, numbers.dtype, numbers.size, "given")
    return Array(numbers.shape, numbers.dtype, program.root, element)


def mapped(
    shape: Shape, dtype: np.dtype, function: Callable[..., Value], xs: Sequence[Array], cost: int
) -> Array:
    """Return a function of the elements of arrays, each of this shape or a single number."""

    def element(index: Index) -> Value:
        return function(*(x.at(index if x.shape else ()) for x in xs))

    if math.prod(shape) <= SMALL:
        return of_cells(shape, dtype, list(map(element, indices(shape))), xs[0].program)
    cost += sum(x.cost for x in set(xs))
    array = Array(shape, dtype, innermost([x.scope for x in xs]), element, cost)
    array.aligned = frozenset().union(*(x.aligned for x in xs if x.shape))
    array.crossed = _read_by([x for x in xs if not x.shape]).union(*(x.crossed for x in xs))
    return array


def viewed(shape: Shape, x: Array, place: Callable[[Index], Index], *others: Array) -> Array:
    """Return the elements of x at the places, which may be read from `others`."""
    size = math.prod(shape)
    if x.cost > 1 and (size > x.size or (size <= SMALL and size * x.cost > _UNROLLED)):
        x.settle()
    scope = innermost([x.scope, *(other.scope for other in others)])
    array = Array(shape, x.dtype, scope, lambda index: x.at(place(index)), x.cost)
    array.crossed = _read_by([x, *others])
    return array


def _tile(shape: Shape, most: int) -> Shape:
    """Return the shape of at most so many elements that a loop takes in a turn."""
    tile: list[int] = []
    for length in reversed(shape):
        room = max(most // math.prod(tile), 1)
        tile.insert(0, max(n for n in range(1, min(room, length) + 1) if length % n == 0))
    return tuple(tile)


def _block(shape: Shape, cost: int) -> Shape:
    """Return a tile of a few columns and more rows, for which a product of matrices loads least."""
    columns = _tile(shape[-1:], _COLUMNS)
    room = max(_ACCUMULATORS // cost // math.prod(columns), 1)
    if len(shape) < 2 or shape[0] < room:
        return (*_tile(shape[:-1], room), *columns)
    turns = -(-shape[0] // room)  # The last may overlap the one before.
    return (-(-shape[0] // turns), *[1] * (len(shape) - 2), *columns)


def _folded(
    program: Program,
    shape: Shape,
    tile: Shape,
    step: Callable[[list[Index], list[Value]], Sequence[Value]],
    start: Sequence[Value],
    corner: Index = (),
) -> Sequence[Value]:
    """Return the values after `step(indices of a tile, values)` for each tile of a shape."""
    axis = len(corner)
    if axis == len(shape):
        return step([moved(corner, index) for index in indices(tile)], list(start))

    def turn(i: int | Value, now: Sequence[Value]) -> Sequence[Value]:
        first = i * tile[axis]
        first = first.minimum(last) if isinstance(first, Value) and last % tile[axis] else first
        return _folded(program, shape, tile, step, now, (*corner, first))

    count, last = -(-shape[axis] // tile[axis]), shape[axis] - tile[axis]
    return turn(0, start) if count == 1 else program.repeat(count, turn, start)


def each(program: Program, shape: Shape, most: int, visit: Callable[[list[Index]], None]) -> None:
    """Visit all the indices of a shape, at most so many at a time."""

    def step(tile: list[Index], _: object) -> tuple[()]:
        visit(tile)
        return ()

    if math.prod(shape):
        _folded(program, shape, _tile(shape, most), step, ())


def reduced(
    shape: Shape,
    over: Shape,
    sources: Sequence[Array],
    start: Sequence[Value],
    combine: Callable[[Sequence[Value], Index, Index], Sequence[Value]],
) -> list[Array]:
    """Return, for each index, `combine(so far, index, k)` over all k in `over`, in their order."""
    program, size, count = sources[0].program, math.prod(shape), math.prod(over)
    scope, cost = innermost([x.scope for x in sources]), 1 + sum(x.cost for x in sources)
    short = size <= SMALL and size * count * cost <= 2 * _UNROLLED
    tile = shape if short or not size else _block(shape, cost)
    steps = over if short or count * cost <= _COLUMNS else (1,) * len(over)
    places: list[Buffer | dict[Index, Value]] = [
        {} if tile == shape else Buffer(scope, x.dtype, size) for x in start
    ]

    def visit(indices: list[Index], _: object) -> tuple[()]:
        def step(ks: list[Index], now: Sequence[Value]) -> list[Value]:
            pairs = zip(indices, _rows(now, len(start)), strict=True)
            along = lambda i, row: functools.reduce(lambda x, k: combine(x, i, k), ks, row)  # noqa: E731
            return [x for i, row in pairs for x in along(i, row)]

        first = list(start) * len(indices)
        last = _folded(program, over, steps, step, first) if count else first
        for index, row in zip(indices, _rows(last, len(start)), strict=True):
            for place, value in zip(places, row, strict=True):
                Target(place, shape).put(index, value)
        return ()

    with program.inside(scope):
        _folded(program, shape, tile, visit, ()) if size else None
    return [
        of_buffer(shape, place, scope)
        if isinstance(place, Buffer)
        else of_cells(shape, x.dtype, list(place.values()), program)
        for place, x in zip(places, start, strict=True)
    ]


def _rows(values: Sequence[Value], length: int) -> list[Sequence[Value]]:
    return [values[i : i + length] for i in range(0, len(values), length)]
