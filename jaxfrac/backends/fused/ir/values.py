"""One member's program, on single numbers.

A value is made once, and lies in the outermost loop in which its arguments are known. So common
parts are shared, and what a loop does not change leaves it, as the program is built. That is safe
since no operation can trap, and no index is unbounded.
"""

from __future__ import annotations

import contextlib
import operator
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import DTypeLike

from jaxfrac.backends.base import Unsupported

BOOL, INDEX = np.dtype(bool), np.dtype("int64")
MOST_VALUES = 60_000  # Beyond this, compiling takes longer than with XLA.

Operand: TypeAlias = "Value | float"
Offset: TypeAlias = "tuple[Value | None, int]"  # in elements: a part that varies, and a fixed one

_ORDERS = {"eq": operator.eq, "ne": operator.ne, "lt": operator.lt, "le": operator.le}
_FOLDED: dict[str, Callable[..., int]] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "xor")},
    **{f"icmp {x}{name}": test for name, test in _ORDERS.items() for x in ("", "s", "u")},
    **{"and": operator.and_, "or": operator.or_, "llvm.smin": min, "llvm.smax": max},
    **dict.fromkeys(("sext", "zext", "trunc"), int),
}
_NEUTRAL = {"add": 0, "mul": 1, "fmul": 1}


class Node:
    """A part of a program. It needs its `args`, and differs between members if one of them does."""

    __slots__ = ("op", "args", "scope", "extra")

    def __init__(self, op: str, args: Sequence[Node], scope: Scope, extra: Any = None) -> None:
        self.op, self.scope, self.extra = op, scope, extra
        self.args: list[Any] = list(args)  # Each op has its own kinds of node here.


class Scope:
    """The whole program, or a loop in it. A loop is left at its item "exit".

    One that runs over the elements of an array knows its `turns`.
    """

    def __init__(self, program: Program, parent: Scope | None, turns: int = 0) -> None:
        self.program, self.parent, self.turns = program, parent, turns
        self.depth: int = parent.depth + 1 if parent else 0
        self.items: list[Node | Scope] = []
        self.exit: Node | None = None


class Buffer(Node):
    """Memory for an array. Its args are the stores to it, and `extra` says whose it is."""

    __slots__ = ("dtype", "size")

    def __init__(self, scope: Scope, dtype: np.dtype, size: int, arena: str | None = None) -> None:
        super().__init__("buffer", (), scope, arena)
        self.dtype, self.size = dtype, size


def _binary(real: str, signed: str, unsigned: str = "", swap: bool = False) -> Callable[..., Value]:
    def apply(self: Value, other: Operand) -> Value:
        op = {"f": real, "i": signed}.get(self.dtype.kind, unsigned or signed)
        args = (self.like(other), self) if swap else (self, self.like(other))
        return self.scope.program.value(op, BOOL if "cmp" in op else self.dtype, args)

    return apply


class Value(Node):
    """One number. Python's operators work on it, but for == and !=, which are `eq` and `ne`."""

    __slots__ = ("dtype",)
    dtype: np.dtype

    __add__, __radd__ = _binary("fadd", "add"), _binary("fadd", "add", swap=True)
    __sub__, __rsub__ = _binary("fsub", "sub"), _binary("fsub", "sub", swap=True)
    __mul__, __rmul__ = _binary("fmul", "mul"), _binary("fmul", "mul", swap=True)
    __truediv__, __rtruediv__ = _binary("fdiv", "sdiv", "udiv"), _binary("fdiv", "", swap=True)
    __and__, __or__, __xor__ = _binary("", "and"), _binary("", "or"), _binary("", "xor")
    __lshift__, __rshift__ = _binary("", "shl"), _binary("", "ashr", "lshr")
    __lt__ = _binary("fcmp olt", "icmp slt", "icmp ult")
    __le__ = _binary("fcmp ole", "icmp sle", "icmp ule")
    __gt__ = _binary("fcmp olt", "icmp slt", "icmp ult", swap=True)
    __ge__ = _binary("fcmp ole", "icmp sle", "icmp ule", swap=True)
    eq, ne = _binary("fcmp oeq", "icmp eq"), _binary("fcmp une", "icmp ne")
    minimum = _binary("llvm.minimum", "llvm.smin", "llvm.umin")  # These two keep a NaN.
    maximum = _binary("llvm.maximum", "llvm.smax", "llvm.umax")
    copysign = _binary("llvm.copysign", "")

    def __neg__(self) -> Value:
        return self.apply("fneg") if self.dtype.kind == "f" else 0 - self

    def __abs__(self) -> Value:
        return self.apply("llvm.fabs") if self.dtype.kind == "f" else self.maximum(-self)

    def __invert__(self) -> Value:
        return self ^ -1

    def like(self, x: Operand) -> Value:
        """Return x, or for a number a constant of this type."""
        return x if isinstance(x, Value) else self.scope.program.constant(x, self.dtype)

    def apply(self, op: str, *more: Operand, dtype: DTypeLike | None = None) -> Value:
        """Return an instruction or an intrinsic of LLVM, with this value as its first argument."""
        kind = self.dtype if dtype is None else np.dtype(dtype)
        return self.scope.program.value(op, kind, (self, *map(self.like, more)))

    def where(self, yes: Operand, no: Operand) -> Value:
        """Return `yes` if this is true, and else `no`. One of them must be a value."""
        model = yes if isinstance(yes, Value) else no
        assert isinstance(model, Value)
        yes, no = model.like(yes), model.like(no)
        if self.op == "constant" or yes is no:
            return yes if self.extra else no
        return self.scope.program.value("select", model.dtype, (self, yes, no))

    def view(self, dtype: DTypeLike) -> Value:
        """Return the same bits as another type."""
        return self.apply("bitcast", dtype=dtype)

    def astype(self, dtype: DTypeLike) -> Value:
        """Return the number as another type. For an integer, it saturates and NaN is 0."""
        old, new = self.dtype, np.dtype(dtype)
        if new == old:
            return self
        if new == BOOL:
            return self.ne(0)
        if old == BOOL:
            return self.where(self.scope.program.constant(1, new), 0)
        if old.kind == "f" and new.kind != "f":
            limits, cut = np.iinfo(new.name), self.apply(f"fpto{'su'[new.kind == 'u']}i", dtype=new)
            cut = (self > limits.min).where(cut, self.eq(self).where(cut.like(limits.min), 0))
            return (self >= limits.max + 1).where(limits.max, cut)
        if new.kind == "f" and old.kind != "f":
            op = "sitofp" if old.kind == "i" else "uitofp"
        elif old.itemsize == new.itemsize:
            op = "bitcast"
        elif old.itemsize < new.itemsize:
            op = {"f": "fpext", "i": "sext", "u": "zext"}[old.kind]
        else:
            op = "fptrunc" if old.kind == "f" else "trunc"
        return self.apply(op, dtype=new)

    def call(self, name: str, *more: Operand) -> Value:
        """Return a function of `elementary`."""
        args = (self, *map(self.like, more))
        return self.scope.program.value("call", self.dtype, args, name)

    def library(self, name: str, *more: Operand, needed: Value | None = None) -> Value:
        """Return a function of C's library. It is slow, and holds only where it is `needed`."""
        program = self.scope.program
        args = (needed or program.constant(1, BOOL), self, *map(self.like, more))
        return program.value("library", self.dtype, args, name)


def reached(starts: Iterable[Node], following: Callable[[Node], Iterable[Node]]) -> set[Node]:
    """Return the nodes, and all that follow from them."""
    found = set(waiting := list(starts))
    while waiting:
        for node in following(waiting.pop()):
            if node not in found:
                found.add(node)
                waiting.append(node)
    return found


def needed_for(results: Iterable[Node]) -> dict[Node, list[Node]]:
    """Return the nodes that the results need, each with those that use it."""

    def needs(node: Node) -> list[Node]:
        around = (node.scope, node.scope.parent)
        return [*node.args, *(scope.exit for scope in around if scope and scope.exit)]

    users: dict[Node, list[Node]] = {node: [] for node in reached(results, needs)}
    for node in users:
        for arg in node.args:
            users[arg].append(node)
    return users


def innermost(scopes: Sequence[Scope]) -> Scope:
    return max(scopes, key=operator.attrgetter("depth"))


class Program:
    """Builds a program. Stores and loops go to the end of `scope`."""

    def __init__(self) -> None:
        self.scope = self.root = Scope(self, None)
        self.tables: dict[Buffer, np.ndarray] = {}
        self._known: dict[Hashable, Value] = {}

    def fresh(
        self, op: str, dtype: np.dtype, args: Sequence[Node], scope: Scope, extra: object = None
    ) -> Value:
        """Return a value that is not shared, at the end of a scope."""
        value = Value(op, args, scope, extra)
        value.dtype = dtype
        scope.items.append(value)
        return value

    def constant(self, number: float, dtype: np.dtype) -> Value:
        if dtype.kind == "f":
            number = float(dtype.type(number))
        else:  # Integers wrap round.
            low = np.iinfo(dtype).min if dtype.kind == "i" else 0
            number = (int(number) - low) % (2 if dtype == BOOL else 256**dtype.itemsize) + low
        key = dtype, repr(number)
        if key not in self._known:
            self._known[key] = self.fresh("constant", dtype, (), self.root, number)
        return self._known[key]

    def value(self, op: str, dtype: np.dtype, args: Sequence[Value], name: str = "") -> Value:
        key = op, dtype, name, *args
        if found := self._known.get(key):
            return found
        if op in _FOLDED and all(x.op == "constant" for x in args):
            return self.constant(_FOLDED[op](*(x.extra for x in args)), dtype)
        for x, other in zip(args, args[::-1], strict=True) if op in _NEUTRAL else ():
            if x.op == "constant" and x.extra == _NEUTRAL[op]:
                return other
        if len(self._known) > MOST_VALUES:
            raise Unsupported("so long a program")
        scope = innermost([x.scope for x in args])
        made = self._known[key] = self.fresh(op, dtype, args, scope, name)
        return made

    def load(self, buffer: Buffer, offset: Offset, since: Scope | None) -> Value:
        """Return an element of a buffer that stays as it is from here to the end of `since`.

        Without such a scope, it is read here and now.
        """
        (moving, fixed), key = offset, (buffer, offset, since)
        args = (buffer, moving) if moving else (buffer,)
        if since is None:
            return self.fresh("load", buffer.dtype, args, self.scope, fixed)
        if key not in self._known:
            scope = innermost([since, moving.scope]) if moving else since
            self._known[key] = self.fresh("load", buffer.dtype, args, scope, fixed)
        return self._known[key]

    def store(self, buffer: Buffer, offset: Offset, value: Value, mask: Value | None) -> None:
        """Write an element. The `mask` is the condition of the loop that carries the buffer."""
        moving, fixed = offset
        args = [value, mask or self.constant(1, BOOL), *([moving] if moving else [])]
        node = Node("store", args, self.scope, (buffer, fixed))
        self.scope.items.append(node)
        buffer.args.append(node)

    def revise(self, change: Callable[[Node], None], scope: Scope | None = None) -> None:
        """Visit each node in its turn. A value that `change` makes comes ahead of that node."""
        if scope is None:
            scope, self._known = self.root, {}
        items, scope.items = scope.items, []
        for item in items:
            self.revise(change, item) if isinstance(item, Scope) else change(item)
            scope.items.append(item)

    @contextlib.contextmanager
    def inside(self, scope: Scope) -> Iterator[None]:
        """Build in an outer scope, ahead of the loop that is open in it."""
        before, self.scope = self.scope, scope
        yield
        self.scope = before

    def loop(
        self,
        start: Sequence[Value],
        goes_on: Callable[[list[Value]], Value],
        step: Callable[[list[Value], Value], Sequence[Value]],
        turns: int = 0,
    ) -> list[Value]:
        """Return the values after a loop. `step` also gets the condition, as a mask for stores."""
        scope = Scope(self, self.scope, turns)
        with self.inside(scope):
            now = [self.fresh("phi", x.dtype, [x], scope) for x in start]
            condition = goes_on(now)
            scope.exit = Node("exit", [condition], scope)
            scope.items.append(scope.exit)
            for phi, later in zip(now, step(now, condition), strict=True):
                phi.args += [later, condition]
        self.scope.items.append(scope)
        return [self.fresh("result", x.dtype, [x], self.scope) for x in now]

    def repeat(
        self,
        count: int,
        step: Callable[[Value, list[Value]], Sequence[Value]],
        start: Sequence[Value] = (),
    ) -> list[Value]:
        """Return the values after `step(i, values)` for each i below `count`."""
        return self.loop(
            [self.constant(0, INDEX), *start],
            lambda now: now[0] < count,
            lambda now, _: [now[0] + 1, *step(now[0], now[1:])],
            turns=count,
        )[1:]
