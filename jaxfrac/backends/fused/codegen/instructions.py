"""The LLVM IR of single nodes: their types, their addresses and the functions that they call."""

import struct
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from jaxfrac.backends.fused.ir.elementary import FUNCTIONS
from jaxfrac.backends.fused.ir.values import BOOL, Buffer, Node, Program, Value, needed_for
from jaxfrac.backends.fused.passes.layout import ARENAS, Layout

_CASTS = "bitcast sext zext trunc fpext fptrunc sitofp uitofp fptosi fptoui".split()
# LLVM would make a masked store of a plain one after a select, and those are slow on AMD's cores.
_STORE = "store volatile"
_BYTE = np.dtype("u1")  # A truth takes one in memory.


class Style(NamedTuple):
    """How members run.

    Attributes:
        group: So many lie side by side in `scratch` and the other `woven` arenas, element by
            element. Elsewhere each has its row in one piece.
        width: A value holds so many: the whole group as a vector, or one as a thread.
        library: What comes before the name of a function of C's library.
        stops: Whether to heed the flag.
        vectors: The most that run together.
    """

    group: int
    width: int
    woven: tuple[str, ...] = ("scratch",)
    library: str = ""
    stops: bool = True
    vectors: int = 1


def type_of(dtype: np.dtype, width: int = 1) -> str:
    real = "float" if dtype.itemsize == 4 else "double"
    name = real if dtype.kind == "f" else _mangled(dtype)
    return f"<{width} x {name}>" if width > 1 else name


def _mangled(dtype: np.dtype, width: int = 1) -> str:
    bits = 1 if dtype == BOOL else 8 * dtype.itemsize
    return f"{f'v{width}' * (width > 1)}{'f' if dtype.kind == 'f' else 'i'}{bits}"


def _literal(x: Value) -> str:
    return f"0x{struct.pack('>d', x.extra).hex()}" if x.dtype.kind == "f" else str(x.extra)


class Body:
    """The text of one function. `functions` collects those that it calls.

    A line is kept free after each value, in case it comes to be needed as a vector or in a slot.
    """

    def __init__(
        self, style: Style, functions: dict[str, str], varying: Collection[Node], layout: Layout
    ) -> None:
        self.style, self.functions, self.varying, self.layout = style, functions, varying, layout
        self.lines, self.block, self.vector = ["entry:", ""], "entry", ""
        self.near: dict[Node, str] = {}  # the values of this stretch
        self.slots: dict[Node, str] = {}
        self._defined: dict[Node, tuple[str, int, str]] = {}  # its name, free line and vector

    def defined(self, signature: str, end: str) -> str:
        head = f"define internal {signature} noinline nounwind {{"
        return "\n".join(filter(None, [head, *self.lines, end, "}"]))

    def reserve(self) -> int:
        self.lines.append("")
        return len(self.lines) - 1

    def let(self, instruction: str) -> str:
        self.lines.append(f"%v{len(self.lines)} = {instruction}")
        return f"%v{len(self.lines) - 1}"

    def label(self, name: str) -> None:
        self.lines.append(f"{name}:")
        self.block = name

    def jump(self) -> tuple[str, str]:
        """Go on in a new block. Return the names of the old one and the new one."""
        before, head = self.block, f"loop{len(self.lines)}"
        self.lines.append(f"br label %{head}")
        self.label(head)
        return before, head

    def width(self, node: Node) -> int:
        return self.style.width if node in self.varying else 1

    def define(self, x: Value, name: str) -> None:
        self.near[x], self._defined[x] = name, (name, self.reserve(), self.vector)

    def name(self, x: Value, width: int = 1) -> str:
        if x.op == "constant":
            return f"splat ({type_of(x.dtype)} {_literal(x)})" if width > 1 else _literal(x)
        if x in self.varying:
            return self.near.get(x) or self._from_slot(x)
        (name, line, _), kind = self._defined[x], type_of(x.dtype, width)
        if width == 1:
            return name
        self.lines[line] = (
            f"%u{line} = insertelement {kind} poison, {type_of(x.dtype)} {name}, i32 0\n"
            f"%v{line} = shufflevector {kind} %u{line}, {kind} poison, "
            f"<{width} x i32> zeroinitializer"
        )
        return f"%v{line}"

    def typed(self, x: Value, width: int) -> str:
        return f"{type_of(x.dtype, width)} {self.name(x, width)}"

    def _slot(self, x: Value, vector: str) -> tuple[str, str]:
        """Return the type in a value's slot, and the instruction that gives its address."""
        kind = type_of(np.dtype("i4") if x.dtype == BOOL else x.dtype, self.style.width)
        if x not in self.slots:
            self.slots[x] = f"%slot{len(self.slots)}"
            self.lines[1] += f"{self.slots[x]} = alloca [{self.style.vectors} x {kind}]\n"
        return kind, f"getelementptr {kind}, ptr {self.slots[x]}, i64 {vector}"

    def to_slot(self, x: Value, name: str, vector: str) -> str:
        """Return the lines that put a value in its slot."""
        (kind, address), n = self._slot(x, vector), self.reserve()
        cast = f"{'sext' if x.dtype == BOOL else 'bitcast'} {type_of(x.dtype, self.style.width)}"
        return (
            f"%p{n} = {address}\n%u{n} = {cast} {name} to {kind}\n{_STORE} {kind} %u{n}, ptr %p{n}"
        )

    def _from_slot(self, x: Value) -> str:
        if x not in self.slots:
            name, line, vector = self._defined[x]
            self.lines[line] = self.to_slot(x, name, vector)
        kind, address = self._slot(x, self.vector)
        name = self.let(f"load {kind}, ptr {self.let(address)}")
        return self.let(f"icmp slt {kind} {name}, zeroinitializer") if x.dtype == BOOL else name

    def call(self, kind: str, name: str, args: Sequence[str], kinds: Sequence[str]) -> str:
        """Return a call of a function that is only declared."""
        self.functions[name] = f"declare {kind} @{name}({', '.join(kinds)})"
        return f"call {kind} @{name}({', '.join(map('{} {}'.format, kinds, args))})"

    def any(self, mask: str, width: int) -> str:
        if width == 1:
            return mask
        bits = self.let(f"bitcast <{width} x i1> {mask} to i{width}")
        return self.let(f"icmp ne i{width} {bits}, 0")

    def node(self, x: Node) -> None:
        if not isinstance(x, Value):
            self._masked_store(*x.extra, *x.args)
        elif x.op == "load":
            self.define(x, self.fetched(x.args[0], (*x.args, None)[1], x.extra, self.width(x)))
        elif x.op == "result":
            self.define(x, self.name(x.args[0], self.width(x)))
        else:
            self.define(x, self.let(self._instruction(x, x.args, self.width(x))))

    def _instruction(self, x: Value, args: Sequence[Value], width: int) -> str:
        op, kind = x.op, type_of(x.dtype, width)
        if op in ("call", "library"):
            listed = ", ".join(self.typed(arg, width) for arg in args)
            return f"call {kind} @{self._function(x, width)}({listed})"
        if op == "select":
            return f"select {', '.join(map(self.typed, args, (self.width(args[0]), width, width)))}"
        names = [self.name(arg, width) for arg in args]
        if op.startswith("llvm."):
            return self.call(kind, f"{op}.{_mangled(x.dtype, width)}", names, [kind] * len(args))
        return f"{op} {type_of(args[0].dtype, width)} {', '.join(names)}" + f" to {kind}" * (
            op in _CASTS
        )

    def _address(self, place: Buffer | Value, moving: Value | None, fixed: int) -> tuple[str, bool]:
        """Return an element's address, and whether that is a vector with one for each lane."""
        (arena, start), size, style = self.layout.places[place], place.dtype.itemsize, self.style
        row, pointer = self.layout.sizes[arena], f"%{arena}"
        start *= style.group if arena in style.woven else 1
        if arena in ARENAS[:2] or (style.width > 1 and place not in self.varying):
            between, stride = 0, size
        else:
            between, stride = (size, size * style.group) if arena in style.woven else (row, size)

        def moved(step: int, by: str, kind: str = "ptr") -> str:
            return self.let(f"getelementptr [{step} x i8], {kind} {pointer}, {by}")

        if between and style.group > 1:
            step, by = (row * style.group, self.vector) if style.width > 1 else (between, "%lane")
            pointer = moved(step, f"i64 {by}")
        if moving and moving not in self.varying:
            pointer = moved(stride, self.typed(moving, 1))
        pointer = moved(1, f"i64 {start + fixed * stride}")
        if style.width == 1 or (between in (0, size) and moving not in self.varying):
            return pointer, False
        lanes = ", ".join(f"i64 {lane}" for lane in range(style.width))
        pointer = moved(between, f"<{style.width} x i64> <{lanes}>")
        if moving and moving in self.varying:
            pointer = moved(stride, self.typed(moving, style.width), f"<{style.width} x ptr>")
        return pointer, True

    def fetched(
        self, place: Buffer | Value, moving: Value | None, fixed: int, width: int = 1
    ) -> str:
        (pointer, each), dtype = self._address(place, moving, fixed), place.dtype
        held = _BYTE if dtype == BOOL else dtype
        kind = type_of(held, width)
        if each:
            kinds = f"<{width} x ptr>", "i32", f"<{width} x i1>", kind
            args = pointer, str(dtype.itemsize), "splat (i1 1)", "poison"
            gather = f"llvm.masked.gather.{_mangled(held, width)}.v{width}p0"
            name = self.let(self.call(kind, gather, args, kinds))
        else:
            name = self.let(f"load {kind}, ptr {pointer}, align {dtype.itemsize}")
        return self.let(f"icmp ne {kind} {name}, zeroinitializer") if dtype == BOOL else name

    def _masked_store(
        self, buffer: Buffer, fixed: int, x: Value, mask: Value, moving: Value | None = None
    ) -> None:
        width = self.width(buffer)
        kind, name = type_of(x.dtype, width), self.name(x, width)
        if mask in self.varying:
            old = self.fetched(buffer, moving, fixed, width)
            name = self.let(f"select {self.typed(mask, width)}, {kind} {name}, {kind} {old}")
        self.store(buffer, moving, fixed, name, width)

    def store(
        self, place: Buffer | Value, moving: Value | None, fixed: int, name: str, width: int = 1
    ) -> None:
        (pointer, each), dtype = self._address(place, moving, fixed), place.dtype
        held = _BYTE if dtype == BOOL else dtype
        kind = type_of(held, width)
        name = self.let(f"zext {type_of(BOOL, width)} {name} to {kind}") if dtype == BOOL else name
        if each:
            kinds = kind, f"<{width} x ptr>", "i32", f"<{width} x i1>"
            args = name, pointer, str(dtype.itemsize), "splat (i1 1)"
            scatter = f"llvm.masked.scatter.{_mangled(held, width)}.v{width}p0"
            self.lines.append(self.call("void", scatter, args, kinds))
        else:
            store = _STORE if width > 1 else "store"
            self.lines.append(f"{store} {kind} {name}, ptr {pointer}, align {dtype.itemsize}")

    def _function(self, x: Value, width: int) -> str:
        """Define the function that a value calls, and return its name."""
        name = f"{x.op}.{x.extra}.{x.dtype.name}.{width}"
        if name in self.functions:
            return name
        program, kind = Program(), type_of(x.dtype, width)
        args = [program.fresh("argument", arg.dtype, (), program.root) for arg in x.args]
        own = FUNCTIONS.get(x.extra, lambda y, *more: y.library(x.extra, *more))
        result = args[1] if x.op == "library" else own(*args)
        live = {y for y in needed_for([result]) if y.op != "constant"}
        body = Body(self.style._replace(width=width), self.functions, live, self.layout)
        body.near = {arg: f"%x{i}" for i, arg in enumerate(args)}
        for y in program.root.items:
            body.node(y) if y in live and y.op != "argument" else None
        last = body._by_lane(x, width) if x.op == "library" else body.name(result, width)
        listed = ", ".join(f"{type_of(arg.dtype, width)} %x{i}" for i, arg in enumerate(args))
        self.functions[name] = body.defined(f"{kind} @{name}({listed})", f"ret {kind} {last}")
        return name

    def _by_lane(self, x: Value, width: int) -> str:
        """Call C's library for each lane of %x1, %x2, ..., unless %x0 says that none needs it."""
        kind, one, result = type_of(x.dtype, width), type_of(x.dtype), "poison"
        name = f"{self.style.library}{x.extra}{'f' * (x.dtype.itemsize == 4)}"
        self.lines.append(f"br i1 {self.any('%x0', width)}, label %needed, label %spared")
        self.lines += ["spared:", f"ret {kind} %x1", "needed:"]
        args = [f"%x{i}" for i in range(1, len(x.args))]
        if width == 1:
            return self.let(self.call(one, name, args, [one] * len(args)))
        for lane in range(width):
            own = [self.let(f"extractelement {kind} {arg}, i32 {lane}") for arg in args]
            value = self.let(self.call(one, name, own, [one] * len(own)))
            result = self.let(f"insertelement {kind} {result}, {one} {value}, i32 {lane}")
        return result
