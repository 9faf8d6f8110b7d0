"""The only changes to a program's arithmetic: two uses of reciprocals, and fused multiply-adds.

They are made here, and LLVM may make none, so a member's bits are the same at any width of vector.
None touches what goes into a comparison, a `floor`, a root or another function within a step:
there one last bit can decide between two answers.
"""

import collections
from collections.abc import Sequence

import numpy as np

from jaxfrac.backends.fused.ir.values import Node, Program, Value, needed_for, reached

_SUMS = ("fadd", "fsub")
_SMOOTH = (*_SUMS, "fmul", "fdiv", "fneg", "select", "fpext", "fptrunc")
_CARRIERS = ("phi", "result", "store", "buffer", "load")
_DIVISION = 9  # It takes as long as so many multiplications.
Users = dict[Node, list[Node]]


def rewrite(program: Program, results: Sequence[Node]) -> None:
    users = needed_for(results)
    starts = (arg for x in users if x.op not in _SMOOTH + _CARRIERS for arg in x.args)
    exact = reached(starts, lambda node: node.args if node.op in _SMOOTH else ())
    quotients: set[Node] = {x for x in users if x.op == "fdiv" and x not in exact and x.scope.depth}
    quotients -= _share_reciprocals(program, quotients, users)
    _lift_reciprocals(program, quotients, needed_for(results))
    _fuse(program, exact, needed_for(results))


def _share_reciprocals(program: Program, quotients: set[Node], users: Users) -> set[Node]:
    """In dx/y − dy·x·(1/y²), which is the derivative of x/y, divide once for all directions.

    Such a sum has rounded 1/y² already, so no value that was exact is lost. Return what changed.
    """
    divisors: dict[Node, Value] = {}
    for total in (x for x in users if x.op in _SUMS):
        for left, right in (total.args, total.args[::-1]):
            if left in quotients and right.op == "fmul" and users[left] == [total]:
                y = left.args[1]
                for factor in (x for x in right.args if x in quotients and _is_over_square(x, y)):
                    divisors[left] = divisors[factor] = y

    def change(node: Node) -> None:
        if y := divisors.get(node):
            node.op, node.args = "fmul", [node.args[0] if node.args[1] is y else 1 / y, 1 / y]

    program.revise(change)
    return set(divisors)


def _is_over_square(quotient: Node, y: Value) -> bool:
    one, square = quotient.args
    return one.op == "constant" and one.extra == 1 and square.op == "fmul" and square.args == [y, y]


def _lift_reciprocals(program: Program, quotients: set[Node], users: Users) -> None:
    """Multiply by a reciprocal in two parts, where a loop does not change the divisor."""
    work = collections.Counter((x.scope, x.op) for x in users)

    def change(node: Node) -> None:
        # With few divisions, the divider works beside the multipliers for free.
        busy = _DIVISION * work[node.scope, "fdiv"] > work[node.scope, "fmul"]
        if node in quotients and busy and node.args[1].scope is not node.scope:
            x, y = node.args
            scale = _scale(y)
            high, low = _reciprocal(y * scale)
            node.op, node.args = "llvm.fma", [x * scale, high, x * scale * low]

    program.revise(change)


def _scale(y: Value) -> Value:
    """Return a power of two near 1/√y. 1/y would overflow for a tiny y, or vanish for a huge."""
    info, bits = np.finfo(y.dtype), y.view(f"u{y.dtype.itemsize}")
    exponent = (~bits & (2**info.nexp - 2) << info.nmant) >> 1
    return (exponent + ((2 ** (info.nexp - 2) - 1) << info.nmant)).view(y.dtype)


def _reciprocal(y: Value) -> tuple[Value, Value]:
    """Return 1/y to twice the digits, so that a quotient is exact if it can be, as K/K is.

    The parts have one sign, and neither is zero alone, or an infinite numerator would give NaN.
    """
    reciprocal = 1 / y
    plain = (abs(reciprocal) > 0) & (abs(reciprocal) < np.inf)
    smaller = (reciprocal.view(f"u{y.dtype.itemsize}") - 1).view(y.dtype)
    high = ((-y).apply("llvm.fma", reciprocal, 1) < 0).where(smaller, reciprocal)
    low = (-y).apply("llvm.fma", high, 1).maximum(np.finfo(y.dtype).eps ** 2 / 16) * reciprocal
    return plain.where(high, reciprocal), plain.where(low, reciprocal)


def _fuse(program: Program, exact: set[Node], users: Users) -> None:
    """A product that is used twice stays apart, so that it can still cancel itself."""

    def fuses(node: Node, product: Node) -> bool:
        alone = product.op == "fmul" and product.scope is node.scope and len(users[product]) == 1
        by_zero = any(x.op == "constant" and not x.extra for x in product.args)
        return alone and (by_zero or node not in exact)

    def change(node: Node) -> None:
        for side in (0, 1) if node.op in _SUMS and node in users else ():
            if fuses(node, node.args[side]):
                (x, y), other = node.args[side].args, node.args[1 - side]
                if node.op == "fsub":
                    x, other = (-x, other) if side else (x, -other)
                node.op, node.args = "llvm.fma", [x, y, other]
                return

    program.revise(change)
