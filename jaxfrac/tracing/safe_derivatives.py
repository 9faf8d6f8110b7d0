"""Derivatives of a user's function where JAX's own would be NaN, or would be refused."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import JaxprEqn

from jaxfrac._common.types import Function, Tree
from jaxfrac.tracing.jaxprs import bind, operations, rewritten

# Where each operation's slope in its first argument is infinite.
_STEEP: dict[str, Callable[..., Array]] = {
    "sqrt": lambda x: x <= 0,
    "cbrt": lambda x: x == 0,
    "pow": lambda x, exponent: (x == 0) & (exponent < 1),
    "atan2": lambda x, y: (x == 0) & (y == 0),
    **dict.fromkeys(("asin", "acos", "acosh"), lambda x: jnp.abs(x) == 1),
}


def with_safe_derivative(function: Function, slope: float = 0) -> Function:
    """Return `function` with `slope` in place of an infinite one, as that of √x at 0.

    A state that starts at 0 does so whatever the parameters are, and 0·∞ would be NaN.
    """

    def rule(eqn: JaxprEqn, *args: Array) -> list[Array]:
        if eqn.primitive.name not in _STEEP or jnp.iscomplexobj(args[0]):
            return bind(eqn, *args)
        steep = _STEEP[eqn.primitive.name](*args)

        def held(x: Array) -> Array:
            return jnp.where(steep, lax.stop_gradient(x), x)

        # Reverse mode needs the mask before the operation, and forward mode the one after it.
        result = held(bind(eqn, *map(held, args))[0])
        return [result + slope * (args[0] - held(args[0])) if slope else result]

    return rewritten(function, rule)


def with_forward_mode(function: Function) -> Function:
    """Return `function` with forward derivatives even where it has a `custom_vjp`.

    Exponents, fits and Newton's method need them. They then come from a Jacobian in reverse mode.
    """

    def rule(eqn: JaxprEqn, *args: Array) -> list[Array]:
        if all(x.primitive.name != "custom_vjp_call" for x in (eqn, *operations(eqn))):
            return bind(eqn, *args)

        def forward(inputs: Tree, tangents: Tree) -> tuple[list[Array], list[Array]]:
            moving = [i for i, x in enumerate(tangents) if not isinstance(x, SymbolicZero)]

            def change(slopes: Tree) -> Array:
                pairs = zip(slopes, (tangents[i] for i in moving), strict=True)
                return functools.reduce(jnp.add, (jnp.tensordot(x, t, t.ndim) for x, t in pairs))

            return call(*inputs), list(map(change, jax.jacrev(call.fun, moving)(*inputs)))

        call = jax.custom_jvp(lambda *inputs: bind(eqn, *inputs))
        call.defjvp(forward, symbolic_zeros=True)
        return call(*args)

    return rewritten(function, rule)
