"""Tune the loops of a traced program for a CPU. No arithmetic changes.

- `vmap` puts the member axis first. Inside loops it goes last, so members fill the vector lanes.
- A loop copies its state at each turn. One that takes two steps a turn, each a call, need not.
- Before JAX 0.12, XLA runs each operation of all but the tiniest loops as a task of its own. There,
  a loop of plain arithmetic is marked to be compiled as one function.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Literal, jaxprs_in_params

from jaxfrac.lanes import ELEMENTWISE, MOVES

# Each core has a thread with tiles of its own, so XLA's threads would only get in the way.
OPTIONS: dict[str, Any] = {
    "xla_cpu_multi_thread_eigen": False,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}
if jax.__version_info__ >= (0, 12):  # Earlier, atan comes out wrong in vectors of this width.
    OPTIONS["xla_cpu_prefer_vector_width"] = 512
_FEWEST_MEMBERS = 16
_MARK_LOOPS = jax.__version_info__ < (0, 11)
_CALLS = ("jit", "remat2")
_BODIES = {"scan": ("jaxpr",), "while": ("cond_jaxpr", "body_jaxpr")}
# Products, sums and scatters are left out: XLA may hand them to a library, outside any function.
_PLAIN = {*ELEMENTWISE, *MOVES, *_CALLS, *_BODIES, "iota", "reduce_and", "reduce_or", "reshape"}


def tuned(tile: Callable[..., Any], members: int = 1) -> Callable[..., Any]:
    """Return `tile`, a `vmap` over so many members, with its loops tuned.

    The result must be compiled as it is: a later `vmap` or `grad` would add to the marked loops.
    """

    def run(*args: Any) -> Any:
        traced, shapes = jax.make_jaxpr(tile, return_shape=True)(*args)
        results = _Tuner(members).replay(traced, *jax.tree.leaves(args))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return run


def _operations(eqn: Any) -> Iterator[str]:
    """Yield the names of all the operations inside `eqn`."""
    for jaxpr in jaxprs_in_params(eqn.params):
        for inner in jaxpr.eqns:
            yield inner.primitive.name
            yield from _operations(inner)


def _as_call(function: Callable[..., Any], **attributes: str) -> Callable[..., Any]:
    """Return `function` as a call that XLA keeps whole."""

    def inside(*args: Any) -> Any:
        with set_xla_metadata(inlineable="true", xla_cpu_small_call="false"):
            return function(*args)

    def call(*args: Any) -> Any:
        with set_xla_metadata(inlineable="false", **attributes):
            return jax.jit(inside)(*args)

    return call


def _bind(eqn: Any, *args: Any, **changes: Any) -> list[Any]:
    results = eqn.primitive.bind(*args, **eqn.primitive.get_bind_params(eqn.params) | changes)
    return results if eqn.primitive.multiple_results else [results]


class _Tuner:
    """Replays one program. An array is "turned" when its member axis is last.

    That axis is known by its length alone. Taking another for it costs time, and changes no value.
    """

    def __init__(self, members: int, in_loop: bool = False, marked: bool = False) -> None:
        self.members, self.in_loop, self.marked = members, in_loop, marked
        self.turned: dict[tuple[int, int], tuple[Any, Any]] = {}

    def replay(self, traced: Any, *args: Any) -> list[Any]:
        jaxpr, consts = getattr(traced, "jaxpr", traced), getattr(traced, "consts", ())
        known = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*consts, *args), strict=True))

        def read(var: Any) -> Any:
            return var.val if isinstance(var, Literal) else known[var]

        for eqn in jaxpr.eqns:
            known.update(zip(eqn.outvars, self.apply(eqn, *map(read, eqn.invars)), strict=True))
        return list(map(read, jaxpr.outvars))

    def apply(self, eqn: Any, *args: Any) -> list[Any]:
        name, params = eqn.primitive.name, eqn.params
        if name in _CALLS:
            return self.replay(params["jaxpr"], *args)
        # A loop that each member leaves in its own time needs the member axis first.
        if name == "scan" or (name == "while" and not params["cond_jaxpr"].out_avals[0].ndim):
            return self.loop(eqn, *args)
        if not self.in_loop or len(eqn.outvars) != 1:
            return _bind(eqn, *args)
        result = eqn.outvars[0].aval
        if (axis := self.axis(result)) is None:
            return _bind(eqn, *args)
        if name in ELEMENTWISE:
            turned = _bind(eqn, *(self.turn(result, x) if jnp.ndim(x) else x for x in args))[0]
        elif name in ("concatenate", "stack"):
            along = params["axis" if name == "stack" else "dimension"]
            parts = [jnp.expand_dims(x, along) for x in args] if name == "stack" else args
            along = -1 if along == axis else along - (along > axis)
            turned = jnp.concatenate([self.turn(result, x) for x in parts], along)
        elif name == "dot_general" and (own := self.free_axis(eqn)) is not None:
            (left, right), batch = params["dimension_numbers"]
            numbers = (left, tuple(x - (x > own) for x in right)), batch
            array = self.turn(eqn.invars[1].aval, args[1])
            turned = _bind(eqn, args[0], array, dimension_numbers=numbers)[0]
        else:
            return _bind(eqn, *args)
        return [self.turn_back(result, turned)]

    def loop(self, eqn: Any, *args: Any) -> list[Any]:
        keys, inside = _BODIES[eqn.primitive.name], set(_operations(eqn))
        *conditions, body = (eqn.params[key] for key in keys)
        inputs = [*(conditions[0].in_avals[: eqn.params["cond_nconsts"]] if conditions else ())]
        inputs += body.in_avals
        plain = inside <= _PLAIN
        paired = (
            plain and self.members >= _FEWEST_MEMBERS and not (conditions or inside & {*_BODIES})
        )
        paired &= all(aval.ndim <= 1 for aval in inputs)
        changes: Any = {key: self.body(eqn.params[key], plain, paired) for key in keys}
        run: Any = functools.partial(_bind, eqn, **changes | ({"unroll": 2} if paired else {}))
        if _MARK_LOOPS and plain and not self.marked:
            # XLA aborts on such a function if an argument is unused. The inner call uses them all.
            run = _as_call(_as_call(run), xla_cpu_small_call="true")
        return list(map(self.turn_back, body.out_avals, run(*map(self.turn, inputs, args))))

    def body(self, traced: Any, plain: bool, paired: bool) -> Any:
        """Return a loop's body or condition on turned arrays."""

        def function(*args: Any) -> list[Any]:
            inner = _Tuner(self.members, in_loop=True, marked=plain)
            results = inner.replay(traced, *map(inner.turn_back, traced.in_avals, args))
            return list(map(inner.turn, traced.out_avals, results))

        def outline(aval: Any) -> Any:
            shape = list(aval.shape)
            if (axis := self.axis(aval)) is not None:
                shape.append(shape.pop(axis))
            return jax.ShapeDtypeStruct(shape, aval.dtype, weak_type=aval.weak_type)

        whole = _as_call(function) if paired else function
        return jax.make_jaxpr(whole)(*map(outline, traced.in_avals))

    def axis(self, aval: Any) -> int | None:
        """Return the member axis, unless the last one is as long, as with many states."""
        shape: Any = getattr(aval, "shape", ())
        better = self.members in shape and max(shape[-1] + 1, _FEWEST_MEMBERS) <= self.members
        return shape.index(self.members) if better else None

    def free_axis(self, product: Any) -> int | None:
        """Return the member axis of a product's right operand, if the left is shared by all."""
        (_, summed), (batch, _) = product.params["dimension_numbers"]
        left, right = (var.aval for var in product.invars)
        axis = self.axis(right)
        return None if batch or axis in summed or self.members in left.shape else axis

    def turn(self, aval: Any, array: Any) -> Any:
        """`array` is like `aval`, with the axis of a scan in front if it has one."""
        if (axis := self.axis(aval)) is None:
            return array
        known = self.turned.get((id(array), axis - aval.ndim))
        return known[1] if known else jnp.moveaxis(array, axis - aval.ndim, -1)

    def turn_back(self, aval: Any, array: Any) -> Any:
        if (axis := self.axis(aval)) is None:
            return array
        back = jnp.moveaxis(array, -1, axis - aval.ndim)
        self.turned[id(back), axis - aval.ndim] = back, array  # Held, so that its id stays its own.
        return back
