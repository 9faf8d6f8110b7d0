"""Tune the loops of a traced program for a CPU. No arithmetic changes.

- `vmap` puts the member axis first. Inside loops it goes last, so members fill the vector lanes.
- A loop copies its state at each turn. One that takes two steps a turn, each a call, need not.
- Before JAX 0.12, XLA runs each operation of all but the tiniest loops as a task of its own. There,
  a loop of plain arithmetic is marked to be compiled as one function.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.core import ShapedArray
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import ClosedJaxpr

from jaxfrac._common.types import Function, Tree
from jaxfrac.backends.xla.lanes import ELEMENTWISE, MOVES
from jaxfrac.tracing.jaxprs import CALLS, Operation, bind, operations, replay, traced

# Each core has a thread with tiles of its own, so XLA's threads would only get in the way.
OPTIONS: dict[str, Any] = {
    "xla_cpu_multi_thread_eigen": False,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}
if jax.__version_info__ >= (0, 12):  # Earlier, atan comes out wrong in vectors of this width.
    OPTIONS["xla_cpu_prefer_vector_width"] = 512
_FEWEST_MEMBERS = 16
_MARK_LOOPS = jax.__version_info__ < (0, 11)
_IN_PLACE = ("scatter", "dynamic_update_slice")
_BODIES = {"scan": ("jaxpr",), "while": ("cond_jaxpr", "body_jaxpr")}
# Products, sums and scatters are left out: XLA may hand them to a library, outside any function.
_PLAIN = {*ELEMENTWISE, *MOVES, *CALLS, *_BODIES, "iota", "reduce_and", "reduce_or", "reshape"}
_PLAIN |= {"dynamic_slice", "dynamic_update_slice", "gather"}


def tuned(tile: Function, members: int = 1) -> Function:
    """Return `tile`, a `vmap` over so many members, with its loops tuned.

    The result must be compiled as it is: a later `vmap` or `grad` would add to the marked loops.
    """

    def run(*args: Tree) -> Tree:
        program, structured = traced(tile, *args)
        filled = (x for x in operations(program) if x.primitive.name in _IN_PLACE)
        tuner = _Tuner(members, {eqn.outvars[0].aval.shape for eqn in filled})
        return structured(replay(program, jax.tree.leaves(args), tuner.apply))

    return run


def _counts(eqn: Operation) -> bool:
    """Say whether an operation reduces integers, which XLA always does itself."""
    return (
        eqn.primitive.name in ("reduce_sum", "reduce_min") and eqn.outvars[0].aval.dtype.kind == "i"
    )


def _as_call(function: Function, **attributes: str) -> Function:
    """Return `function` as a call that XLA keeps whole."""

    def inside(*args: Tree) -> Tree:
        with set_xla_metadata(inlineable="true", xla_cpu_small_call="false"):
            return function(*args)

    def call(*args: Tree) -> Tree:
        with set_xla_metadata(inlineable="false", **attributes):
            return jax.jit(inside)(*args)

    return call


class _Tuner:
    """Replays one program. An array is "turned" when its member axis is last.

    That axis is known by its length alone. Taking another for it costs time, and changes no value.
    Arrays of the `kept` shapes are filled in place, so turning them would copy them at each turn.
    """

    def __init__(
        self, members: int, kept: set[tuple[int, ...]], in_loop: bool = False, marked: bool = False
    ) -> None:
        self.members, self.kept, self.in_loop, self.marked = members, kept, in_loop, marked
        self.turned: dict[tuple[int, int], tuple[Array, Array]] = {}

    def apply(self, eqn: Operation, *args: Array) -> list[Array]:
        name, params = eqn.primitive.name, eqn.params
        # A loop that each member leaves in its own time needs the member axis first.
        if name == "scan" or (name == "while" and not params["cond_jaxpr"].out_avals[0].ndim):
            return self.loop(eqn, *args)
        if not self.in_loop or len(eqn.outvars) != 1:
            return bind(eqn, *args)
        result = eqn.outvars[0].aval
        if (axis := self.axis(result)) is None:
            return bind(eqn, *args)
        if name in ELEMENTWISE:
            turned = bind(eqn, *(self.turn(result, x) if jnp.ndim(x) else x for x in args))[0]
        elif name in ("concatenate", "stack"):
            along = params["axis" if name == "stack" else "dimension"]
            parts = [jnp.expand_dims(x, along) for x in args] if name == "stack" else args
            along = -1 if along == axis else along - (along > axis)
            turned = jnp.concatenate([self.turn(result, x) for x in parts], along)
        elif name == "dot_general" and (own := self.free_axis(eqn)) is not None:
            (left, right), batch = params["dimension_numbers"]
            numbers = (left, tuple(x - (x > own) for x in right)), batch
            array = self.turn(eqn.invars[1].aval, args[1])
            turned = bind(eqn, args[0], array, dimension_numbers=numbers)[0]
        else:
            return bind(eqn, *args)
        return [self.turn_back(result, turned)]

    def loop(self, eqn: Operation, *args: Array) -> list[Array]:
        keys = _BODIES[eqn.primitive.name]
        inside = {x.primitive.name for x in operations(eqn) if not _counts(x)}
        *conditions, body = (eqn.params[key] for key in keys)
        inputs = [*(conditions[0].in_avals[: eqn.params["cond_nconsts"]] if conditions else ())]
        inputs += body.in_avals
        plain = inside <= _PLAIN
        paired = (
            plain and self.members >= _FEWEST_MEMBERS and not (conditions or inside & {*_BODIES})
        )
        paired &= all(aval.ndim <= 1 for aval in inputs)
        changes: Tree = {key: self.body(eqn.params[key], plain, paired) for key in keys}
        run: Function = functools.partial(bind, eqn, **changes | ({"unroll": 2} if paired else {}))
        args = tuple(map(self.turn, inputs, args))
        if _MARK_LOOPS and plain and not self.marked:
            # XLA aborts on such a function if an argument is unused. The inner call uses them all,
            # and the barrier keeps XLA from moving a constant inside, to where it is used.
            run = _as_call(_as_call(run), xla_cpu_small_call="true")
            args = tuple(map(jax.lax.optimization_barrier, args))  # Each, so unused ones can go.
        return list(map(self.turn_back, body.out_avals, run(*args)))

    def body(self, program: Operation, plain: bool, paired: bool) -> ClosedJaxpr:
        """Return a loop's body or condition on turned arrays."""

        def function(*args: Array) -> list[Array]:
            inner = _Tuner(self.members, self.kept, in_loop=True, marked=plain)
            inputs = list(map(inner.turn_back, program.in_avals, args))
            results = replay(program, inputs, inner.apply)
            return list(map(inner.turn, program.out_avals, results))

        def outline(aval: ShapedArray) -> jax.ShapeDtypeStruct:
            shape = list(aval.shape)
            if (axis := self.axis(aval)) is not None:
                shape.append(shape.pop(axis))
            return jax.ShapeDtypeStruct(shape, aval.dtype, weak_type=aval.weak_type)

        whole = _as_call(function) if paired else function
        return jax.make_jaxpr(whole)(*map(outline, program.in_avals))

    def axis(self, aval: ShapedArray) -> int | None:
        """Return the member axis, unless the last one is as long, as with many states."""
        shape: tuple[int, ...] = getattr(aval, "shape", ())
        better = self.members in shape and max(shape[-1] + 1, _FEWEST_MEMBERS) <= self.members
        return shape.index(self.members) if better and shape not in self.kept else None

    def free_axis(self, product: Operation) -> int | None:
        """Return the member axis of a product's right operand, if the left is shared by all."""
        (_, summed), (batch, _) = product.params["dimension_numbers"]
        left, right = (var.aval for var in product.invars)
        axis = self.axis(right)
        return None if batch or axis in summed or self.members in left.shape else axis

    def turn(self, aval: ShapedArray, array: Array) -> Array:
        """`array` is like `aval`, with the axis of a scan in front if it has one."""
        if (axis := self.axis(aval)) is None:
            return array
        known = self.turned.get((id(array), axis - aval.ndim))
        return known[1] if known else jnp.moveaxis(array, axis - aval.ndim, -1)

    def turn_back(self, aval: ShapedArray, array: Array) -> Array:
        if (axis := self.axis(aval)) is None:
            return array
        back = jnp.moveaxis(array, -1, axis - aval.ndim)
        self.turned[id(back), axis - aval.ndim] = back, array  # Held, so that its id stays its own.
        return back
