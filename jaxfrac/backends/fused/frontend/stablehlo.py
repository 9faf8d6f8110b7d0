"""Walk a module of StableHLO, and build its program, with its calls, loops and branches."""

import functools
import re
from collections import ChainMap
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.extend.mlir import ir

from jaxfrac.backends.base import Unsupported
from jaxfrac.backends.fused.frontend import arrays
from jaxfrac.backends.fused.frontend.arithmetic import CHEAP, COMPARISONS, DEAR, in_total_order
from jaxfrac.backends.fused.frontend.arrays import SMALL, Array, Patched, Shape, Target
from jaxfrac.backends.fused.frontend.moves import MOVES, Operation
from jaxfrac.backends.fused.ir.values import BOOL, Buffer, Program, Value

Mlir = Any  # a module, an operation, a block or a value
Known = ChainMap[Mlir, Array]  # A region may use the values of those around it.
_DTYPES = {"i1": BOOL, "f32": np.dtype("f4"), "f64": np.dtype("f8")} | {
    f"{prefix}{8 * size}": np.dtype(f"{prefix[0]}{size}")
    for prefix in ("i", "ui")
    for size in (1, 2, 4, 8)
}
_SAME = ("same", "optimization_barrier", "sharding_constraint", "Sharding")
_IN_PLAIN_WORDS = {
    "callback|debug|token": "a callback to Python, or printing",
    "lapack|cholesky|triangular_solve": "linear algebra, such as solve, inv or eig",
    "complex|fft": "complex numbers",
    "f16": "numbers in float16",
}
_MOST_SHIFTED = 128  # So many elements of a queue may move along in registers.
_DEAR, _WORTH_KEEPING, _DEEPEST = 10, 8, 80  # in operations for an element


class Read(NamedTuple):
    """A program, and each buffer that it reads or writes, with its shape.

    `branchings` has the value that chooses among branches in a loop, and the most work in one.
    """

    program: Program
    inputs: list[tuple[Buffer, Shape]]
    outputs: list[tuple[Buffer, Shape]]
    branchings: list[tuple[Value, float]]


def read(module: ir.Module, own: Sequence[bool]) -> Read:
    """Return the program of a module, of whose arguments some are each member's `own`."""
    reader = _Reader(module)
    main, root, inputs, outputs = reader.functions["main"], reader.program.root, [], []
    if len(main.arguments) != len(own):
        _type(main.arguments[0])  # It may be the token of an effect.
        raise Unsupported("a large constant inside a function that is under jax.jit")
    for argument, varies in zip(main.arguments, own, strict=True):
        shape, dtype = _type(argument)
        size = int(np.prod(shape))
        inputs.append((Buffer(root, dtype, size, "own" if varies else "given"), shape))
    try:
        for array in reader.run(main, [arrays.of_buffer(shape, x, root) for x, shape in inputs]):
            outputs.append((Buffer(root, array.dtype, array.size, "out"), array.shape))
            array.write(Target(*outputs[-1]))
    except RecursionError:  # An element is found through all the moves that lead to it.
        raise Unsupported("so long a program") from None
    return Read(reader.program, inputs, outputs, reader.branchings)


def _lacking(name: str, kind: str = "the operation") -> Unsupported:
    plain = (words for pattern, words in _IN_PLAIN_WORDS.items() if re.search(pattern, name))
    return Unsupported(next(plain, f'{kind} "{name}"'))


@functools.lru_cache(maxsize=4096)
def _parsed(text: str) -> tuple[Shape, np.dtype]:
    *shape, kind = text.removeprefix("tensor<").removesuffix(">").split("x")
    if kind not in _DTYPES or not all(map(str.isdigit, shape)):
        raise _lacking(text, "the type")
    return tuple(map(int, shape)), _DTYPES[kind]


def _type(value: Mlir) -> tuple[Shape, np.dtype]:
    return _parsed(str(value.type))


def _block(op: Mlir, region: int = 0) -> Mlir:
    return op.regions[region].blocks[0]


def _name(op: Mlir) -> str:
    name = op.name.partition(".")[2]
    if name == "convert" and op.operands[0].type == op.results[0].type:
        return "same"  # as from a weak type. A copy would keep a loop from working in place.
    if name == "custom_call":  # JAX may call a library for a function that is in the table.
        return re.sub(r"^cpu_|_ffi$", "", op.attributes["call_target_name"].value)
    return name


def _maker(value: Mlir) -> str:
    return "" if isinstance(value.owner, ir.Block) else _name(value.owner.operation)


class _Reader:
    def __init__(self, module: Mlir) -> None:
        functions = (x.operation for x in module.body.operations if x.operation.name == "func.func")
        self.functions = {x.attributes["sym_name"].value: _block(x) for x in functions}
        self.program = Program()
        self.taken = self.program.constant(1, BOOL)  # whether a member comes to what is being read
        self.branchings: list[tuple[Value, float]] = []

    def run(self, block: Mlir, args: Sequence[Array], around: Known | None = None) -> list[Array]:
        known = (around or ChainMap()).new_child(dict(zip(block.arguments, args, strict=True)))
        *operations, last = (x.operation for x in block.operations)
        for op in operations:
            results = self.apply(op, known)
            for result, array in zip(op.results, results, strict=True):
                known[result] = array
                if array.cost > (_WORTH_KEEPING if len(list(result.uses)) > 1 else _DEEPEST):
                    array.settle()
        return [known[x] for x in last.operands]

    def apply(self, op: Mlir, known: Known) -> list[Array]:
        name, xs = _name(op), [known[x] for x in op.operands]
        if name == "call":
            return self.run(self.functions[op.attributes["callee"].value], xs)
        if name == "while":
            return self.loop(op, known, xs)
        if name == "case":
            return self.branches(op, known, xs[0].at(()))
        if name in _SAME:
            return xs
        function = CHEAP.get(name) or DEAR.get(name)
        if not function and name not in (*MOVES, "compare", "convert", "bitcast_convert"):
            raise _lacking(name)
        shape, dtype = _type(op.results[0])
        if name in MOVES:
            body = functools.partial(self.on_values, op, known)
            made = MOVES[name](Operation(self.program, op.attributes, shape, dtype, body), *xs)
            return made if isinstance(made, list) else [made]
        if name == "compare":
            function = COMPARISONS[str(op.attributes["comparison_direction"])[-3:-1]]
            if "TOTALORDER" in str(op.attributes.get("compare_type", "")):
                function = in_total_order(function)
        elif name == "convert" or (name == "bitcast_convert" and shape == xs[0].shape):
            function = functools.partial(
                Value.astype if name == "convert" else Value.view, dtype=dtype
            )
        if not function or (name in DEAR and dtype.kind != "f"):
            raise _lacking(name, "this use of")
        return [arrays.mapped(shape, dtype, function, xs, _DEAR if name in DEAR else 1)]

    def on_values(self, op: Mlir, known: Known, *values: Value) -> list[Value]:
        """Apply the function that a reduction or a scatter holds."""
        args = [arrays.of_cells((), x.dtype, [x], self.program) for x in values]
        return [x.at(()) for x in self.run(_block(op), args, known)]

    def branches(self, op: Mlir, known: Known, index: Value) -> list[Array]:
        """Compute every branch and choose, as `vmap` does."""
        count, before = len(op.regions), self.taken
        number = ((index >= 0) & (index < count)).where(index, count - 1)
        if self.program.scope.depth and number.op != "constant":
            self.branchings.append((number, max(self.work_in(_block(op, i)) for i in range(count))))
        results: list[Array] = []
        for i in [number.extra] if number.op == "constant" else range(count):
            self.taken, chosen = (
                before & number.eq(i),
                arrays.of_cells((), BOOL, [number.eq(i)], self.program),
            )
            own = self.run(_block(op, i), [], known)
            pairs = zip(own, results or own, strict=True)
            results = [
                arrays.mapped(x.shape, x.dtype, Value.where, [chosen, x, y], 1) for x, y in pairs
            ]
        self.taken = before
        return results

    def work_in(self, block: Mlir) -> float:
        """Return how many numbers a block computes. With a loop, that is not known."""
        total = 0.0
        for op in (x.operation for x in block.operations):
            if _name(op) == "while":
                return np.inf
            if _name(op) == "call":
                total += self.work_in(self.functions[op.attributes["callee"].value])
            elif _name(op) in (*CHEAP, *DEAR, "dot_general", "reduce"):
                total += max(np.prod(_type(x)[0]) for x in op.operands)
            total += sum(self.work_in(_block(op, i)) for i in range(len(op.regions)))
        return total

    def origin(self, value: Mlir) -> str:
        """Return the name of the operation that makes a value, be it inside a function."""
        if _maker(value) == "same":
            return self.origin(value.owner.operands[0])
        if _maker(value) != "call":
            return _maker(value)
        op = value.owner.operation
        last = self.functions[op.attributes["callee"].value].operations[-1]
        return self.origin(last.operands[list(op.results).index(value)])

    def only_counts(self, op: Mlir) -> bool:
        """Say whether a loop goes from one constant to another in equal steps, as a scan does."""
        test, arguments = _block(op).operations[-1].operands[0], list(_block(op).arguments)
        if _maker(test) != "compare" or test.owner.operands[0] not in arguments:
            return False
        counter, end = test.owner.operands
        i, body = arguments.index(counter), _block(op, 1)
        new = body.operations[-1].operands[i]
        if _maker(new) != "add" or new.owner.operands[0] != body.arguments[i]:
            return False
        return {*map(self.origin, (op.operands[i], end, new.owner.operands[1]))} == {"constant"}

    def loop(self, op: Mlir, known: Known, start: list[Array]) -> list[Array]:
        """Carry small arrays in registers, and the others in buffers.

        A loop might never end for a member that should not come to it, and so is barred to those.
        One that only counts is not, as its counter would then differ between members.
        """
        program, body, before = self.program, _block(op, 1), self.taken
        counts = self.only_counts(op)
        held, buffers = [], {}
        for i, (old, new) in enumerate(
            zip(body.arguments, body.operations[-1].operands, strict=True)
        ):
            if old == new:
                continue
            limits = {"concatenate": _MOST_SHIFTED, "dynamic_update_slice": 0, "scatter": 0}
            if start[i].size <= limits.get(self.origin(new), SMALL):
                held.append(i)
            else:
                buffers[i] = Buffer(program.scope, start[i].dtype, start[i].size)
                start[i].write(Target(buffers[i], start[i].shape))

        def carried(values: list[Value], changing: bool = True) -> list[Array]:
            now, rest = list(start), iter(values)
            for i in held:
                cells = [next(rest) for _ in range(start[i].size)]
                now[i] = arrays.of_cells(start[i].shape, start[i].dtype, cells, program)
            for i, buffer in buffers.items():
                now[i] = arrays.of_buffer(start[i].shape, buffer, program.scope)
                now[i].aligned = frozenset([buffer] * changing)
            return now

        def goes_on(values: list[Value]) -> Value:
            condition = self.run(_block(op), carried(values), known)[0].at(())
            return condition if counts or before.op == "constant" else condition & before

        def step(values: list[Value], mask: Value) -> list[Value]:
            self.taken = before if counts else mask
            later = self.run(body, carried(values), known)
            self.taken = before
            cells = [x for i in held for x in later[i].cells()]
            for i, buffer in buffers.items():
                _make_safe(later[i], buffer, set(buffers.values()))
            for i, buffer in buffers.items():
                later[i].write(Target(buffer, start[i].shape, mask))
            return cells

        first = [x for i in held for x in start[i].cells()]
        return carried(program.loop(first, goes_on, step), changing=False)


def _make_safe(array: Array, buffer: Buffer, changing: set[Buffer]) -> None:
    """Compute now all that writing the array to its buffer would read too late."""
    if isinstance(array, Patched) and array.base and array.lies_in(buffer):
        for part in array.parts:
            part.settle() if (part.aligned | part.crossed) & changing else None
        _make_safe(array.base, buffer, changing)
    elif (array.crossed | (array.aligned - {buffer})) & changing:
        array.settle()
