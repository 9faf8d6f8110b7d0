"""Where a function of (t, y) jumps, and whether it depends on t, read from its program."""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Var
from jaxtyping import ArrayLike, Float

from jaxfrac._common.types import Function, Scalar, States
from jaxfrac.tracing.jaxprs import bind, operations, replay, traced

COMPARISONS = ("lt", "le", "gt", "ge")
_WRAPS = ("rem", "floor", "ceil", "round", "atan2")
_KEEP_ZERO = ("broadcast_in_dim", "convert_element_type", "div", "neg", "slice", "squeeze")
TIME, STATE, ORDER, KNOB, _ZERO = 1, 2, 4, 8, 16  # what a value depends on, as bits


def is_float(var: Var | Literal) -> bool:
    return bool(jnp.issubdtype(getattr(var.aval, "dtype", bool), jnp.floating))


def jumps(eqn: JaxprEqn) -> bool:
    name = eqn.primitive.name
    truncates = name == "convert_element_type" and not is_float(eqn.outvars[0])
    return (truncates or name in (*COMPARISONS, *_WRAPS, "sign")) and is_float(eqn.invars[0])


def _hides_a_jump(eqn: JaxprEqn) -> bool:
    if eqn.primitive.name in ("scan", "while", "cond"):
        return any(jumps(inner) or _hides_a_jump(inner) for inner in operations(eqn))
    return eqn.primitive.name in ("argmax", "argmin")


class Reading(NamedTuple):
    """Bits for what the result and any switch that is out of sight depend on, and the others."""

    result: int
    hidden: int
    switches: set[int]


def _read(program: ClosedJaxpr, bits: Sequence[int]) -> Reading:
    hidden, switches = 0, set()

    def rule(eqn: JaxprEqn, *inputs: int) -> list[int]:
        nonlocal hidden
        name, found = eqn.primitive.name, int(np.bitwise_or.reduce([0, *inputs])) & ~_ZERO
        if _ZERO in (inputs if name == "mul" else inputs[:1] * (name in _KEEP_ZERO)):
            return [_ZERO]
        hidden |= found * _hides_a_jump(eqn)
        if found & (TIME | STATE) and jumps(eqn):
            switches.add(id(eqn))
        return [found] * len(eqn.outvars)

    def lift(constant: ArrayLike) -> int:
        if isinstance(constant, jax.core.Tracer):
            return KNOB
        return _ZERO * (not isinstance(constant, Array) and not np.any(constant))

    results = replay(program, bits, rule, lift)
    return Reading(int(np.bitwise_or.reduce([0, *results])), hidden, switches)


def read(
    f: Function, y: States, params: Mapping[str, Array], zero: Collection[str] = ()
) -> Reading:
    """Read f(t, y, order, params). A parameter in `zero` cancels what it multiplies."""
    args = jax.tree.map(lambda x: np.zeros(np.shape(x)), (0, y, y, dict(params)))
    knobs = [_ZERO if name in zero else KNOB for name in sorted(params)]
    return _read(traced(f, *args)[0], [TIME, STATE, ORDER, *knobs])


class Switches:
    """The switches of f(t, y): each changes its mode as its level passes a constant."""

    def __init__(self, f: Function, t: Scalar, y: States) -> None:
        self.program = traced(f, t, y)[0]
        self.known = _read(self.program, [TIME, STATE]).switches

    @property
    def wrap(self) -> bool:
        """Whether one of them takes a phase back to its start, as mod does."""
        names = {x.primitive.name for x in operations(self.program) if id(x) in self.known}
        return not names.isdisjoint(_WRAPS)

    def __call__(self, t: Scalar, y: States) -> tuple[Float[Array, " switch"], ...]:
        """Return the levels and the modes, with each switch before those that it feeds."""
        found = []

        def rule(eqn: JaxprEqn, *args: Array) -> list[Array]:
            results, name = bind(eqn, *args), eqn.primitive.name
            if id(eqn) in self.known:
                level, mode = args[0], results[0]
                if name in COMPARISONS:
                    level = args[0] - args[1]
                elif name == "rem":
                    level, mode = args[0] / args[1], turns(*args)
                elif name == "atan2":
                    mode = mode < 0
                found.append(
                    [jnp.ravel(x).astype(y.dtype) for x in jnp.broadcast_arrays(level, mode)]
                )
            return results

        replay(self.program, [t, y], rule)
        return tuple(map(jnp.concatenate, zip(*found, strict=True)))

    def continued(
        self, anchor: tuple[Scalar, States], t: Scalar, y: States, held: Array | None = None
    ) -> Array:
        """Return f(t, y) on the smooth piece that holds the `anchor`, continued past its ends.

        `held` marks the switches that keep the anchor's mode, if not all do.
        """

        def rule(eqn: JaxprEqn, *pairs: tuple[Array, Array]) -> list[tuple[Array, Array]]:
            nonlocal held
            there, here = ([pair[i] for pair in pairs] for i in (0, 1))
            fixed, free, name = bind(eqn, *there), bind(eqn, *here), eqn.primitive.name
            if id(eqn) not in self.known and (held is not None or name not in ("eq", "ne")):
                return list(zip(fixed, free, strict=True))
            kept = fixed[0]
            if name == "rem":
                kept = free[0] + (turns(*here) - turns(*there)) * here[1]
            elif name == "atan2":
                kept = free[0] + 2 * np.pi * jnp.round((fixed[0] - free[0]) / (2 * np.pi))
            if held is not None:
                own, held = jnp.split(held, [kept.size])
                kept = jnp.where(own.reshape(kept.shape), kept, free[0])
            return [(fixed[0], kept)]

        ((_, value),) = replay(
            self.program, [(anchor[0], t), (anchor[1], y)], rule, lambda x: (x, x)
        )
        return value


def turns(x: Array, period: Array) -> Array:
    """Return the quotient that goes with the remainder, which x/period might round past."""
    return jnp.round((x - lax.rem(x, period)) / period)
