"""Which programs XLA runs faster on a CPU.

Here only members fill the vectors, and every branch is computed. What the members share, XLA puts
along its vectors too, and it skips a branch that none of them takes.
"""

import collections

from jaxfrac.backends.fused.ir.values import Scope
from jaxfrac.backends.fused.passes.layout import Layout

_CALL = 10  # in operations
_MOST_SHARED, _MOST_IN_A_BRANCH = 8000, 500  # operations in a turn of an inner loop


def is_slow(layout: Layout) -> bool:
    for choice, work in layout.branchings:
        if work > _MOST_IN_A_BRANCH and choice in layout.live and choice not in layout.varying:
            return True
    shared: collections.Counter[Scope] = collections.Counter()
    for node in layout.live.keys() - layout.varying:
        scope, work = node.scope, _CALL if node.op == "call" else 1
        while scope.turns and scope.parent:
            scope, work = scope.parent, work * scope.turns
        shared[scope] += work * (node.op in ("call", "llvm.fma") or node.op.startswith("f"))
    return any(work > _MOST_SHARED and scope.depth > 1 for scope, work in shared.items())
