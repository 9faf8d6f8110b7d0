"""The table of StableHLO's operations on single numbers."""

import operator
from collections.abc import Callable

import numpy as np

from jaxfrac.backends.fused.ir.values import BOOL, Value

Function = Callable[..., Value]


def _divide(x: Value, y: Value) -> Value:
    """For integers, the two cases that would trap give what they give in XLA."""
    if x.dtype.kind == "f":
        return x / y
    odd = y.eq(0) | y.eq(-1) if x.dtype.kind == "i" else y.eq(0)
    return odd.where(y.eq(0).where(-1, -x), x / odd.where(1, y))


def _remainder(x: Value, y: Value) -> Value:
    return x.call("fmod", y) if x.dtype.kind == "f" else x - _divide(x, y) * y


def _sign(x: Value) -> Value:
    one = x.like(1).copysign(x) if x.dtype.kind == "f" else (x > 0).where(x.like(1), -1)
    return (abs(x) > 0 if x.dtype.kind == "f" else x.ne(0)).where(one, x)


def _shift(op: str) -> Function:
    def shifted(x: Value, by: Value) -> Value:
        most = 8 * x.dtype.itemsize - 1
        within = (by >= 0) & (by <= most)
        result = x.apply(op, within.where(by, most))
        return result if op == "ashr" else within.where(result, 0)

    return shifted


def in_total_order(compare: Function) -> Function:
    """Return a comparison in which −0 is below 0, and NaN lies beyond infinity."""

    def rank(x: Value) -> Value:
        bits = x.view(f"i{x.dtype.itemsize}")
        return (bits < 0).where(bits ^ np.iinfo(bits.dtype).max, bits)

    return lambda x, y: compare(rank(x), rank(y))


def _intrinsic(name: str) -> Function:
    return lambda x, *more: x.apply(f"llvm.{name}", *more)


def _call(name: str) -> Function:
    return lambda x, *more: x.call(name, *more)


CHEAP: dict[str, Function] = {
    "abs": abs,
    "add": lambda x, y: x | y if x.dtype == BOOL else x + y,
    "and": operator.and_,
    "ceil": _intrinsic("ceil"),
    "clamp": lambda low, x, high: x.maximum(low).minimum(high),
    "divide": _divide,
    "floor": _intrinsic("floor"),
    "fma": _intrinsic("fma"),
    "is_finite": lambda x: abs(x) < np.inf,
    "maximum": Value.maximum,
    "minimum": Value.minimum,
    "multiply": operator.mul,
    "negate": operator.neg,
    "not": operator.invert,
    "or": operator.or_,
    "remainder": _remainder,
    "round_nearest_afz": _intrinsic("round"),
    "round_nearest_even": _intrinsic("roundeven"),
    "rsqrt": lambda x: 1 / x.apply("llvm.sqrt"),
    "select": Value.where,
    "shift_left": _shift("shl"),
    "shift_right_arithmetic": _shift("ashr"),
    "shift_right_logical": _shift("lshr"),
    "sign": _sign,
    "sqrt": _intrinsic("sqrt"),
    "square": lambda x: x * x,
    "subtract": operator.sub,
    "xor": operator.xor,
}
_AS_IN_C = (
    "acos acosh asin asinh atan atan2 atanh cbrt cosh digamma erf erfc lgamma log log2"
    " sinh tan tanh"
)
DEAR: dict[str, Function] = {
    **{name: _call(name) for name in _AS_IN_C.split()},
    "cosine": _call("cos"),
    "exp2": lambda x: x.like(2).call("pow", x),
    "exponential": _call("exp"),
    "exponential_minus_one": _call("expm1"),
    "log_plus_one": _call("log1p"),
    "logistic": lambda x: 1 / (1 + (-x).call("exp")),
    "power": _call("pow"),
    "sine": _call("sin"),
}
COMPARISONS: dict[str, Function] = {
    "EQ": Value.eq,
    "NE": Value.ne,
    "LT": operator.lt,
    "LE": operator.le,
    "GT": operator.gt,
    "GE": operator.ge,
}
