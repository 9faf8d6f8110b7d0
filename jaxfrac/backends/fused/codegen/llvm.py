"""Write a program as LLVM IR: the functions `setup` and `members`, and all that they call.

Both take a pointer for each arena, one to a flag that stops them, and a number: a thread's lane in
its group, or how many vectors of members there are.

With vectors, each stretch of work between loops over steps is done for one vector after the other.
The processor overlaps them by itself, which hides the latency of a step, and the code is written
once. What one stretch leaves to another waits in a slot.
"""

from collections.abc import Sequence
from typing import NamedTuple

from jaxfrac.backends.fused.codegen.instructions import Body, Style, type_of
from jaxfrac.backends.fused.ir.values import Node, Scope, Value
from jaxfrac.backends.fused.passes.layout import ARENAS, Layout, nodes

PARAMETERS = ", ".join([*(f"ptr noalias %{name}" for name in ARENAS), "ptr %stop", "i64 %lane"])


class _Carries(NamedTuple):
    """The next value of each phi that waits in a slot."""

    later: dict[Value, Value]


Item = Node | Scope | _Carries


def printed(layout: Layout, style: Style) -> str:
    functions: dict[str, str] = {}
    for name, items in {"setup": layout.setup, "members": layout.work}.items():
        body = _Printer(style, functions, layout.varying if style.width > 1 else (), layout)
        for value in layout.handed if name == "members" else ():
            body.define(value, body.fetched(value, None, 0))
        body.items(items)
        for value in layout.handed if name == "setup" else ():
            body.store(value, None, 0, body.name(value))
        functions[name] = body.defined(f"void @{name}({PARAMETERS})", "ret void")
    return "\n".join(functions.values())


class _Printer(Body):
    """The order of the work: its loops and its stretches."""

    def items(self, items: Sequence[Item]) -> None:
        waiting: list[Item] = []
        for item in items:
            if isinstance(item, _Carries):
                waiting += [item] * bool(item.later)
            elif not self.is_live(item):
                continue
            elif self.vector or not self.varying:
                self.item(item)
            elif isinstance(item, Scope) and not item.turns and item.exit not in self.varying:
                self.stretch([*waiting, _Carries({x: x.args[0] for x in self.slotted(item)})])
                waiting = []
                self.loop(item, self.slotted(item))
            else:
                waiting = self.sorted_in(item, waiting)
        self.stretch(waiting)

    def sorted_in(self, item: Node | Scope, waiting: list[Item]) -> list[Item]:
        """Let the members' work wait. What they share goes ahead, unless the order matters."""
        parts = [x for x in nodes(item) if x in self.layout.live]
        if isinstance(item, Value) and item.op == "result" and item.args[0] in self.slots:
            self.slots[item] = self.slots[item.args[0]]
        elif any(x in self.varying for x in parts):
            waiting = [*waiting, item]
            leaves = (y for x in parts if x.op in ("phi", "buffer") for y in self.layout.live[x])
            if any(y not in self.varying and y.op in ("result", "load") for y in leaves):
                return self.stretch(waiting)
        else:
            if any(x.op == "store" and x.args[1].op != "constant" for x in parts):
                waiting = self.stretch(waiting)
            self.item(item)
        return waiting

    def is_live(self, item: Node | Scope) -> bool:
        if isinstance(item, Scope):
            return item.exit in self.layout.live
        return item in self.layout.live and item.op not in ("constant", "phi")

    def phis(self, scope: Scope) -> list[Value]:
        values = (x for x in scope.items if isinstance(x, Value) and x.op == "phi")
        return [x for x in values if x in self.layout.live]

    def slotted(self, scope: Scope) -> list[Value]:
        return [x for x in self.phis(scope) if x in self.varying]

    def stretch(self, items: Sequence[Item]) -> list[Item]:
        """Do the items for each vector. Nothing waits after that."""
        if any(not isinstance(x, _Carries) or x.later for x in items):
            before, head = self.jump()
            first = self.reserve()
            self.vector = self.lines[first] = f"%v{first}"
            for item in items:
                self.carry(dict(item.later)) if isinstance(item, _Carries) else self.item(item)
            later = self.let(f"add nuw nsw i64 {self.vector}, 1")
            self.lines[first] += f" = phi i64 [0, %{before}], [{later}, %{self.block}]"
            more = self.let(f"icmp ne i64 {later}, %lane")
            self.lines.append(f"br i1 {more}, label %{head}, label %{head}.end")
            self.label(f"{head}.end")
            self.vector, self.near = "", {}
        return []

    def carry(self, later: dict[Value, Value]) -> None:
        """Fill the slots of phis, each once no other needs its old value."""
        while later:
            needed = set(later.values())
            phis = [x for x in later if x not in needed][:1] or list(later)
            names = {x: self.name(later.pop(x), self.style.width) for x in phis}
            self.lines += [self.to_slot(x, name, self.vector) for x, name in names.items()]

    def item(self, item: Node | Scope) -> None:
        self.loop(item, []) if isinstance(item, Scope) else self.node(item)

    def loop(self, scope: Scope, slotted: Sequence[Value]) -> None:
        """A loop goes on while any lane's does. The others keep their values."""
        assert scope.exit
        phis = [x for x in self.phis(scope) if x not in slotted]
        starts = [self.name(x.args[0], self.width(x)) for x in phis]
        (before, head), split = self.jump(), scope.items.index(scope.exit)
        lines = [self.reserve() for _ in phis]
        for phi, line in zip(phis, lines, strict=True):
            self.define(phi, f"%v{line}")
        self.items(scope.items[:split])
        lanes = self.width(condition := scope.exit.args[0])
        goes_on = self.any(self.name(condition, lanes), lanes)
        # An inner loop may be the long one, as is that of an adaptive run between two saved times.
        if self.style.stops and not scope.turns:
            calm = self.let(f"icmp eq i32 {self.let('load volatile i32, ptr %stop')}, 0")
            goes_on = self.let(f"and i1 {goes_on}, {calm}")
        self.lines.append(f"br i1 {goes_on}, label %{head}.body, label %{head}.end")
        self.label(f"{head}.body")
        self.items([*scope.items[split + 1 :], _Carries({x: x.args[1] for x in slotted})])
        for phi, start, line in zip(phis, starts, lines, strict=True):
            kind, later = (
                type_of(phi.dtype, self.width(phi)),
                self.name(phi.args[1], self.width(phi)),
            )
            if lanes > 1:
                mask, old = self.typed(condition, lanes), self.typed(phi, lanes)
                later = self.let(f"select {mask}, {kind} {later}, {old}")
            self.lines[line] = (
                f"%v{line} = phi {kind} [{start}, %{before}], [{later}, %{self.block}]"
            )
        self.lines.append(f"br label %{head}")
        self.label(f"{head}.end")
