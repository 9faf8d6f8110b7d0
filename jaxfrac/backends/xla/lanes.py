"""Rewrite the loops of one member's program to work on the elements of their small arrays.

Under `vmap`, a state of three components is an array (member, 3), on which XLA's loops run three
numbers at a time. As three arrays (member,), the members lie along the vector lanes, and a step is
several times faster. Models and schemes are written on arrays, so their operations are replayed
element by element. The arithmetic stays the same.
"""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfrac._common.types import Function, Tree
from jaxfrac.tracing.jaxprs import CALLS, Operation, bind, operations, replay, rewritten

MOST_ELEMENTS = 64  # Larger arrays fill the lanes by themselves.
_MOST_OPERATIONS = 4000  # Beyond this, compiling costs more than the lanes save.
_LOOPS = ("scan", "while")
Parameters = Mapping[str, Any]
Value = Any  # an array, or a NumPy array of objects that are its elements
Variable = Any  # a program's Var or Literal

ELEMENTWISE = frozenset(
    "abs add add_any and atan2 ceil convert_element_type copy cos div eq exp expm1 floor ge gt "
    "integer_pow is_finite le log log1p lt max min mul ne neg not or pow rem rsqrt select_n sign "
    "sin sqrt square stop_gradient sub tan tanh".split()
)
_REDUCTIONS = {
    "reduce_sum": jnp.add,
    "reduce_max": jnp.maximum,
    "reduce_min": jnp.minimum,
    "reduce_and": jnp.logical_and,
    "reduce_or": jnp.logical_or,
}


def _broadcast(p: Parameters, x: np.ndarray) -> np.ndarray:
    new_axes = [axis for axis in range(len(p["shape"])) if axis not in p["broadcast_dimensions"]]
    return np.broadcast_to(np.expand_dims(x, new_axes), p["shape"])


def _slice(p: Parameters, x: Value) -> np.ndarray:
    strides = p["strides"] or [1] * x.ndim
    return x[(*map(slice, p["start_indices"], p["limit_indices"], strides), ...)]


# Operations that only move elements, done here on NumPy arrays that hold traced scalars.
MOVES: dict[str, Function] = {
    "broadcast_in_dim": _broadcast,
    "slice": _slice,
    "squeeze": lambda p, x: np.squeeze(x, p["dimensions"]),
    "transpose": lambda p, x: np.transpose(x, p["permutation"]),
    "concatenate": lambda p, *xs: np.concatenate(xs, p["dimension"]),
    "stack": lambda p, *xs: np.stack(xs, p["axis"]),
    "unstack": lambda p, x: [
        np.moveaxis(x, p["axis"], 0)[i, ...] for i in range(x.shape[p["axis"]])
    ],
    "split": lambda p, x: np.split(x, np.cumsum(p["sizes"])[:-1], p["axis"]),
}


def _filled(shape: tuple[int, ...], element: Callable[[tuple[int, ...]], Array]) -> np.ndarray:
    result = np.empty(shape, object)
    for index in np.ndindex(*shape):
        result[index] = element(index)
    return result


def _is_apart(array: object) -> bool:
    return isinstance(array, np.ndarray) and array.dtype == object


def _apart(array: Value) -> np.ndarray:
    if _is_apart(array):
        return array
    return _filled(jnp.shape(array), lambda index: array[index] if index else array)


def _whole(array: Value) -> Array:
    if not _is_apart(array):
        return array
    return jnp.stack(list(array.flat)).reshape(array.shape) if array.ndim else array[()]


def _small(*variables: Variable) -> bool:
    return all(0 < math.prod(var.aval.shape) <= MOST_ELEMENTS for var in variables)


def _splits(var: Variable) -> bool:
    """Say whether a loop should carry an array as its elements. Indices stay whole."""
    return _small(var) and jnp.issubdtype(var.aval.dtype, jnp.floating)


def _is_simple(scan: Operation) -> bool:
    """Say whether a loop is arithmetic on small arrays, and no more than can be compiled."""
    steps = [eqn for eqn in operations(scan) if eqn.primitive.name not in CALLS]
    plain = all(
        _small(*eqn.invars, *eqn.outvars)
        and not (eqn.effects or eqn.primitive.name == "gather" or any(operations(eqn)))
        for eqn in steps
    )
    sizes = (x.outvars[0].aval.size for x in steps if x.primitive.name not in MOVES)
    return plain and sum(sizes) <= _MOST_OPERATIONS


def in_lanes(member: Function, unroll: int) -> Function:
    """Return `member` with each loop over blocks of simple steps on elements, `unroll` a turn."""

    def rule(eqn: Operation, *args: Array) -> list[Array]:
        inner = [x for x in operations(eqn) if x.primitive.name in _LOOPS]
        simple = inner and all(x.primitive.name == "scan" and _is_simple(x) for x in inner)
        if eqn.primitive.name in _LOOPS and simple:
            return list(map(_whole, _loop(unroll, eqn, *args)))
        return bind(eqn, *args)

    return rewritten(member, rule)


def _loop(unroll: int, eqn: Operation, *args: Value) -> list[Value]:
    p, scans = eqn.params, eqn.primitive.name == "scan"
    body = p["jaxpr" if scans else "body_jaxpr"]
    # What a scan slices and stacks has one more axis outside its body than inside.
    carried = sum(x.aval.ndim == y.ndim for x, y in zip(eqn.outvars, body.out_avals, strict=True))
    inputs = zip(eqn.invars, body.in_avals, strict=True)
    sliced = scans and sum(x.aval.ndim > y.ndim for x, y in inputs)
    first, stop = len(args) - sliced - carried, len(args) - sliced
    innermost = not any(x.primitive.name in _LOOPS for x in operations(eqn))

    def rule(inner: Operation, *args: Value) -> list[Value]:
        if inner.primitive.name in _LOOPS:
            return _loop(unroll, inner, *args)
        return _apply(innermost, inner, *args)

    def split(values: Sequence[Value], variables: Sequence[Variable]) -> list[Tree]:
        pairs = zip(values, variables, strict=True)
        return [list(_apart(x).flat) if _splits(var) else _whole(x) for x, var in pairs]

    def joined(parts: list[Tree], variables: Sequence[Variable]) -> list[Value]:
        return [
            np.fromiter(x, object).reshape(var.aval.shape) if isinstance(x, list) else x
            for x, var in zip(parts, variables, strict=True)
        ]

    # Constants come apart here, outside the loop.
    constants = joined(split(args[:first], eqn.invars[:first]), eqn.invars[:first])
    tests = p.get("cond_nconsts", 0)

    def step(now: list[Tree], xs: Sequence[Array] = ()) -> tuple[list[Tree], list[Tree]]:
        inputs = [*constants[tests:], *joined(now, eqn.outvars[:carried]), *xs]
        results = split(replay(body, inputs, rule), getattr(body, "jaxpr", body).outvars)
        return results[:carried], results[carried:]

    def goes_on(now: list[Tree]) -> Array:
        inputs = [*constants[:tests], *joined(now, eqn.outvars)]
        return _whole(replay(p["cond_jaxpr"], inputs, rule)[0])

    start = split(args[first:stop], eqn.invars[first:stop])
    if not scans:
        return joined(lax.while_loop(goes_on, lambda x: step(x)[0], start), eqn.outvars)
    xs, turn = list(map(_whole, args[stop:])), unroll if innermost else 1
    end, rows = lax.scan(step, start, xs, p["length"], p["reverse"], turn)
    stacks = (jnp.stack(x, axis=-1) if isinstance(x, list) else x for x in rows)
    shapes = (var.aval.shape for var in eqn.outvars[carried:])
    return [*joined(end, eqn.outvars[:carried]), *map(jnp.reshape, stacks, shapes)]


def _apply(in_step: bool, eqn: Operation, *args: Value) -> list[Value]:
    """Apply an operation to elements: in a step always, and else if its inputs are apart."""
    name, p = eqn.primitive.name, eqn.params
    apart = in_step or any(_is_apart(x) and x.ndim for x in args)
    if not (apart and eqn.outvars and _small(*eqn.invars, *eqn.outvars)):
        return bind(eqn, *map(_whole, args))
    shape = eqn.outvars[0].aval.shape
    if name in MOVES:
        moved = MOVES[name](p, *map(_apart, args))
        return moved if isinstance(moved, list) else [moved]
    if name == "reshape" and p["dimensions"] is None:
        return [_apart(args[0]).reshape(shape)]
    if name in ELEMENTWISE:
        each = [np.broadcast_to(_apart(arg), shape) for arg in args]
        return [_filled(shape, lambda i: bind(eqn, *(arg[i] for arg in each))[0])]
    if name in _REDUCTIONS:
        moved = np.moveaxis(_apart(args[0]), p["axes"], range(-len(p["axes"]), 0))
        rows = moved.reshape(*shape, -1)
        return [_filled(shape, lambda i: functools.reduce(_REDUCTIONS[name], rows[i]))]
    return bind(eqn, *map(_whole, args))
