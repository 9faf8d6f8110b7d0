"""Which parts of a program differ between members, which are set-up, and where its buffers lie.

There are five arenas of memory. `given` holds the shared arguments and the constant tables, and
`common` what the set-up leaves. Each member has a row in `own`, in `out` and in `scratch`.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from jaxfrac.backends.fused.frontend.stablehlo import Read
from jaxfrac.backends.fused.ir.values import Buffer, Node, Scope, Value, needed_for, reached
from jaxfrac.backends.fused.passes.rewrites import rewrite

ARENAS = ("given", "common", "own", "out", "scratch")
_ALIGNMENT = 8


def nodes(item: Node | Scope) -> Iterator[Node]:
    """Yield the nodes of an item in their order, each store after its buffer."""
    for inner in item.items if isinstance(item, Scope) else ():
        yield from nodes(inner)
    if isinstance(item, Node):
        yield from (item.extra[0], item) if item.op == "store" else (item,)


class Layout:
    """A program that is ready to print.

    Attributes:
        live: What the results need.
        varying: What differs between members.
        setup: The items that run once for all members. `work` has the others.
        handed: The values that the set-up hands to the members.
        places: The arena of each buffer and handed value, and its first byte in a row of it.
        itemsize: The bytes in most of the numbers that the members compute.
        sizes: The bytes in a row of each arena. None is empty, so that each has an address.
        branchings: As in `Read`.
    """

    def __init__(self, read: Read) -> None:
        program, self.inputs, self.outputs, self.branchings = read
        results = [buffer for buffer, _ in self.outputs]
        rewrite(program, results)
        self.live = users = needed_for(results)
        own = (x for x in users if x.op == "buffer" and x.extra in ("own", "out"))
        # A store to a buffer that varies is one for each member, whatever it stores.
        stores = {x: x.args for x in users if x.op == "buffer"}
        self.varying = reached(own, lambda node: (*users[node], *stores.get(node, ())))
        items = {x: [node for node in nodes(x) if node in users] for x in program.root.items}
        late = _late(self.varying, list(items.values()), users)
        self.setup = [x for x, parts in items.items() if parts and parts[0] not in late]
        self.work = [x for x, parts in items.items() if parts and parts[0] in late]
        values = (x for x in self.setup if isinstance(x, Value) and x.op != "constant")
        self.handed = [x for x in values if not late.isdisjoint(users[x])]
        numbers = (x for x in self.varying if isinstance(x, Value))
        products = [x.dtype.itemsize for x in numbers if x.op in ("fmul", "llvm.fma")]
        self.itemsize = 4 if 2 * products.count(4) > len(products) else 8
        self.tables = program.tables
        self.places: dict[Node, tuple[str, int]] = {}
        self.sizes = dict.fromkeys(ARENAS, 0)
        written = (x for parts in items.values() for x in parts if isinstance(x, Buffer))
        for x in (*(x for x, _ in self.inputs), *results, *self.tables, *written):
            self._place(x, x.extra or ("scratch" if x in late else "common"), x.size)
        for value in self.handed:
            self._place(value, "common", 1)
        self.sizes = {name: size or _ALIGNMENT for name, size in self.sizes.items()}

    def _place(self, x: Buffer | Value, arena: str, size: int) -> None:
        if x not in self.places:
            self.places[x] = arena, self.sizes[arena]
            self.sizes[arena] += -(-size * x.dtype.itemsize // _ALIGNMENT) * _ALIGNMENT

    def rows(self, arena: str) -> np.dtype:
        """Return the type of a row of arguments or of results, with a field for each in turn."""
        listed = [x for x in (*self.inputs, *self.outputs) if x[0].extra == arena]
        return np.dtype(
            {
                "names": [str(i) for i in range(len(listed))],
                "formats": [(buffer.dtype, shape) for buffer, shape in listed],
                "offsets": [self.places[buffer][1] for buffer, _ in listed],
                "itemsize": self.sizes[arena],
            }
        )

    def given(self) -> np.ndarray:
        """Return the bytes of `given`, with the tables filled in."""
        arena = np.zeros(self.sizes["given"], np.uint8)
        for buffer, numbers in self.tables.items():
            arena[self.places[buffer][1] :][: numbers.nbytes] = numbers.ravel().view(np.uint8)
        return arena


def _late(
    varying: set[Node], items: Sequence[list[Node]], users: dict[Node, list[Node]]
) -> set[Node]:
    """Return all that members must do themselves. An item or a buffer is late as a whole."""
    ties: dict[Node, list[Node]] = {}
    for first, *rest in filter(None, items):
        ties.setdefault(first, []).extend(rest)
        for node in rest:
            ties.setdefault(node, []).append(first)
    return reached(varying, lambda node: (*users[node], *ties.get(node, ())))
