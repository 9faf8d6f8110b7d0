"""Rewrite a step on small arrays as a step on their elements.

Under `vmap`, a state of three components is an array (member, 3), on which XLA's loops run three
numbers at a time. As three arrays (member,), the members lie along the vector lanes, and a step is
several times faster. Models and schemes are written on arrays, so the step is traced once and its
operations are replayed element by element. The arithmetic stays the same.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

MOST_ELEMENTS = 64  # Larger arrays fill the lanes by themselves.
_MOST_OPERATIONS = 4000  # Beyond this, compiling costs more than the lanes save.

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


def _broadcast(p: Any, x: np.ndarray) -> np.ndarray:
    new_axes = [axis for axis in range(len(p["shape"])) if axis not in p["broadcast_dimensions"]]
    return np.broadcast_to(np.expand_dims(x, new_axes), p["shape"])


def _slice(p: Any, x: Any) -> np.ndarray:
    strides = p["strides"] or [1] * x.ndim
    return x[(*map(slice, p["start_indices"], p["limit_indices"], strides), ...)]


# Operations that only move elements, done here on NumPy arrays that hold traced scalars.
MOVES: dict[str, Callable[..., Any]] = {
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


def _filled(shape: tuple[int, ...], element: Callable[[Any], Any]) -> np.ndarray:
    result = np.empty(shape, object)
    for index in np.ndindex(*shape):
        result[index] = element(index)
    return result


def _apart(array: Any) -> np.ndarray:
    return _filled(jnp.shape(array), lambda index: array[index] if index else array)


def _together(elements: np.ndarray) -> Any:
    if elements.ndim == 0:
        return elements[()]
    return jnp.stack(list(elements.flat)).reshape(elements.shape)


def _inner(eqn: Any) -> Any:
    return eqn.params["jaxpr"] if eqn.primitive.name in ("jit", "pjit") else None


def _cost(jaxpr: Any) -> float:
    """Count the scalar operations of a replay. Large arrays, gathers and loops rule it out."""
    inputs = (*jaxpr.constvars, *jaxpr.invars)
    total = 0 if all(math.prod(var.aval.shape) <= MOST_ELEMENTS for var in inputs) else math.inf
    for eqn in jaxpr.eqns:
        sizes = [math.prod(var.aval.shape) for var in (*eqn.invars, *eqn.outvars)]
        nested = any(hasattr(x, "eqns") for x in jax.tree.leaves(list(eqn.params.values())))
        if _inner(eqn) is not None:
            total += _cost(_inner(eqn).jaxpr)
        elif (
            nested
            or eqn.effects
            or eqn.primitive.name == "gather"
            or not all(0 < size <= MOST_ELEMENTS for size in sizes)
        ):
            return math.inf
        elif eqn.primitive.name not in MOVES:
            total += max(sizes)
    return total


def _apply(eqn: Any, args: list[np.ndarray]) -> Any:
    name, p, shape = eqn.primitive.name, eqn.params, eqn.outvars[0].aval.shape
    if (inner := _inner(eqn)) is not None:
        return _replay(inner.jaxpr, [*map(_apart, inner.consts), *args])
    if name in MOVES:
        return MOVES[name](p, *args)
    if name == "reshape" and p["dimensions"] is None:
        return args[0].reshape(shape)
    if name in ELEMENTWISE:
        args = [np.broadcast_to(arg, shape) for arg in args]
        return _filled(shape, lambda i: eqn.primitive.bind(*(arg[i] for arg in args), **p))
    if name in _REDUCTIONS:
        rows = np.moveaxis(args[0], p["axes"], range(-len(p["axes"]), 0)).reshape(*shape, -1)
        return _filled(shape, lambda i: functools.reduce(_REDUCTIONS[name], rows[i]))
    result = eqn.primitive.bind(*map(_together, args), **p)
    return list(map(_apart, result)) if eqn.primitive.multiple_results else _apart(result)


def _replay(jaxpr: Any, inputs: list[np.ndarray]) -> list[np.ndarray]:
    known = dict(zip((*jaxpr.constvars, *jaxpr.invars), inputs, strict=True))

    def read(var: Any) -> np.ndarray:
        dtype = var.aval.dtype
        return _apart(np.asarray(var.val, dtype)) if isinstance(var, Literal) else known[var]

    for eqn in jaxpr.eqns:
        result = _apply(eqn, [read(var) for var in eqn.invars])
        known.update(
            zip(eqn.outvars, result if isinstance(result, list) else [result], strict=True)
        )
    return [read(var) for var in jaxpr.outvars]


class Steps:
    """Functions `step(carry, n) -> carry`, on the elements of the carry where that is faster.

    `split` turns a carry into what the new `steps` take and return, and `join` turns it back.
    """

    def __init__(self, carry: Any, *steps: Callable[[Any, Any], Any]) -> None:
        self.structure: Any = jax.tree.structure(carry)
        self.shapes = [jnp.shape(leaf) for leaf in jax.tree.leaves(carry)]
        traces = [jax.make_jaxpr(step)(carry, np.int32(1)) for step in steps]
        self.apart = all(_cost(traced.jaxpr) <= _MOST_OPERATIONS for traced in traces)
        self.steps = tuple(map(self._on_elements, traces)) if self.apart else steps

    def split(self, carry: Any) -> Any:
        return jax.tree.map(lambda leaf: list(_apart(leaf).flat), carry) if self.apart else carry

    def join(self, parts: Any) -> Any:
        """Return the carry. Leading axes, as from a scan, are kept."""
        if not self.apart:
            return parts
        stacks = [jnp.stack(part, axis=-1) for part in self.structure.flatten_up_to(parts)]
        pairs = zip(stacks, self.shapes, strict=True)
        return self.structure.unflatten([x.reshape(x.shape[:-1] + shape) for x, shape in pairs])

    def _on_elements(self, traced: Any) -> Callable[[Any, Any], Any]:
        constants = list(map(_apart, traced.consts))  # Here, so that it is done outside the loop.

        def step(parts: Any, n: Any) -> Any:
            pairs = zip(self.structure.flatten_up_to(parts), self.shapes, strict=True)
            inputs = [np.fromiter(part, object).reshape(shape) for part, shape in pairs]
            outputs = _replay(traced.jaxpr, [*constants, *inputs, _apart(n)])
            return self.structure.unflatten([list(output.flat) for output in outputs])

        return step
