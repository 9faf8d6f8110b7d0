"""A right-hand side as smooth pieces, for a solver that ends its steps between them.

Each switch of f, such as a comparison or a floor, has a level, and a mode that changes as the level
passes a whole number. With the modes held, f goes on smoothly beyond the end of their piece.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import JaxprEqn
from jaxtyping import Bool, Float

from jaxfrac._common.types import Function, Scalar, States
from jaxfrac.tracing.jaxprs import bind, opened, operations, replay, traced
from jaxfrac.tracing.switches import COMPARISONS, STATE, TIME, is_float, jumps, turns

BySwitch = Float[Array, " switch"]
Flags = Bool[Array, " switch"]
_PARTIAL = {"sqrt", "rsqrt", "pow", "log", "log1p", "asin", "acos", "acosh", "atanh"}
_ABOUT_ZERO = "abs square integer_pow pow cosh exp tanh erf erfc logistic atan".split()
# What changes where an operation turns round, has a corner, or is at its steepest.
_MARKS: dict[str, Callable[..., Array]] = {
    **dict.fromkeys(_ABOUT_ZERO, lambda x, *_: x > 0),
    **dict.fromkeys(("max", "min"), operator.gt),
    "sin": lambda x: jnp.floor(x / np.pi + 0.5),
    "cos": lambda x: jnp.floor(x / np.pi),
    "_interp": lambda x, knots, *_: jnp.searchsorted(knots, x),
}


class Reading(NamedTuple):
    """f, and its switches' levels and own modes, with each switch before those that it feeds.

    `marks` change where a term in t alone turns round. Between two, such a term is monotone, so
    that no pulse can hide there. `gaps` are the levels in t alone, whose turns count as well.
    `corners` change where a term in y has one, and `divisors` are those that depend on y.
    `conditions` are any further results of the function, which come after f.
    """

    value: States
    levels: BySwitch
    modes: BySwitch
    marks: Float[Array, " mark"]
    gaps: Float[Array, " gap"]
    corners: Float[Array, " corner"]
    divisors: Float[Array, " divisor"]
    conditions: tuple[Array, ...] = ()


class Pieces:
    """The program of f(t, y). It holds no traced value: calls get those as `constants`.

    Attributes:
        of_state: Whether each switch depends on the states, and not on t alone.
        periodic: Whether it switches at every whole number, and not at 0 alone.
        in_time: Whether there are switches or marks in t alone.
        partial: Whether f may be undefined for some states, as a root is.
    """

    def __init__(self, f: Function, constants: Sequence[Array], t: Scalar, y: States) -> None:
        self._program = traced(f, list(constants), t, y)[0]
        self.partial = any(x.primitive.name in _PARTIAL for x in operations(self._program))
        kinds: list[tuple[bool, bool]] = []
        marks = jax.eval_shape(functools.partial(self._read, kinds), constants, t, y).marks
        self.of_state, self.periodic = np.array(kinds, bool).reshape(-1, 2).T
        self.in_time = bool(marks.size) or not self.of_state.all()

    @classmethod
    def of(cls, f: Function, t: Scalar, y: States) -> tuple["Pieces", list[Array]]:
        """Return the pieces of f, and the traced values that it closes over."""
        function, constants = opened(f, t, y)
        return cls(function, constants, t, y), constants

    def __call__(
        self,
        constants: Sequence[Array],
        t: Scalar,
        y: States,
        held: BySwitch | None = None,
        kept: Flags | None = None,
    ) -> Reading:
        """Read f with its switches in the modes `held`: all of them, or those that are `kept`."""
        return self._read([], constants, t, y, held, kept)

    def distances(self, levels: BySwitch) -> BySwitch:
        """Return how far each level is from switching."""
        return jnp.abs(self.offsets(levels))

    def offsets(self, levels: BySwitch) -> BySwitch:
        """Return those distances with their signs."""
        return levels - jnp.where(self.periodic, jnp.round(levels), 0)

    def _read(
        self,
        kinds: list[tuple[bool, bool]],
        constants: Sequence[Array],
        t: Scalar,
        y: States,
        held: BySwitch | None = None,
        kept: Flags | None = None,
    ) -> Reading:
        found = _Found(*([jnp.zeros(0, y.dtype)] for _ in _Found._fields))

        def switch(name: str, args: list[Array], result: Array, bits: int) -> Array:
            level, mode, periodic, continued = _switch(name, args, result)
            level, mode = jnp.broadcast_arrays(level, jnp.nan_to_num(mode.astype(y.dtype)))
            own = slice(len(kinds), len(kinds) + mode.size)
            kinds.extend([(bool(bits & STATE), periodic)] * mode.size)
            found.levels.append(level)
            found.modes.append(mode)
            found.gaps.extend([level] * (bits == TIME))
            if held is None:
                return result
            used = held[own] if kept is None else jnp.where(kept[own], held[own], mode.ravel())
            return continued(used.reshape(mode.shape)).astype(result.dtype)

        def rule(eqn: JaxprEqn, *pairs: tuple[Array, int]) -> list[tuple[Array, int]]:
            args, sources = [x for x, _ in pairs], [bits for _, bits in pairs]
            results, bits = bind(eqn, *args), functools.reduce(operator.or_, sources, 0)
            name = eqn.params["name"] if eqn.primitive.name == "jit" else eqn.primitive.name
            real = any(is_float(x) and own for x, own in zip(eqn.invars, sources, strict=True))
            if real and (jumps(eqn) or name in ("eq", "ne")):
                results = [switch(name, args, results[0], bits)]
            elif (
                real and bits == TIME
            ):  # A search in a table of times, as by searchsorted, jumps too.
                whole = (not is_float(x) for x in eqn.outvars)
                pieces = zip(results, whole, strict=True)
                results = [switch("search", [x], x, bits) if is_ else x for x, is_ in pieces]
            if real and results and is_float(eqn.outvars[0]):
                found.note(name, args, sources)
            return [(result, bits) for result in results]

        inputs = [*((x, 0) for x in constants), (t, TIME), (y, STATE)]
        (value, _), *more = replay(self._program, inputs, rule, lambda x: (x, 0))
        joined = (jnp.concatenate([jnp.ravel(x).astype(y.dtype) for x in parts]) for parts in found)
        return Reading(value, *joined, conditions=tuple(x for x, _ in more))  # type: ignore[misc, arg-type]


class _Found(NamedTuple):
    """The parts of a `Reading`, as they come."""

    levels: list[Array]
    modes: list[Array]
    marks: list[Array]
    gaps: list[Array]
    corners: list[Array]
    divisors: list[Array]

    def note(self, name: str, args: list[Array], sources: list[int]) -> None:
        """Note a continuous operation, whose arguments depend on the `sources`."""
        bits = sources[0] if name == "_interp" else functools.reduce(operator.or_, sources)
        if bits == TIME and name in _MARKS:
            self.marks.append(jnp.nan_to_num(_MARKS[name](*args)))
            self.gaps.extend([args[0] - args[1]] if name in ("max", "min") else [])
        elif name == "mul" and sources == [TIME, TIME]:
            self.marks.extend(x > 0 for x in args)
        elif bits & STATE and name in ("abs", "max", "min", "_interp"):
            self.corners.append(_MARKS[name](*args))
        elif name == "div" and sources[1] & STATE:
            self.divisors.append(args[1])


def _switch(
    name: str, args: Sequence[Array], result: Array
) -> tuple[Array, Array, bool, Callable[[Array], Array]]:
    """Return a switch's level, its mode, whether it is periodic, and its result in any mode."""
    x = args[0]
    if name in (*COMPARISONS, "eq", "ne"):
        return x - args[1], result, False, lambda mode: mode
    if name == "search":
        return jnp.zeros(()), result, False, lambda mode: mode
    if name == "rem":
        own = jax.lax.stop_gradient(turns(*args))
        return x / args[1], own, True, lambda mode: result + (own - mode) * args[1]
    if name == "atan2":
        wraps = 2 * np.pi * (args[1] < 0)
        return x, result < 0, False, lambda mode: result + ((result < 0) - mode) * wraps
    return x + 0.5 * (name == "round"), result, name != "sign", lambda mode: mode
