"""Newton's method for the equation of an implicit step."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfrac._common.types import States, Truth
from jaxfrac.solvers.linear import solve_linear
from jaxfrac.tracing.switches import Switches

Residual = Callable[[States], States]
MOST_ITERATIONS = 50


def _finite_jacobian(function: Callable[[Array], Array], y: States) -> Array:
    """Return the Jacobian, with the identity's entries where it is infinite, as for √y at 0."""
    jacobian = jax.jacfwd(function)(y)
    return jnp.where(jnp.isfinite(jacobian), jacobian, jnp.eye(len(y), dtype=y.dtype))


class _Iterate(NamedTuple):
    y: States
    change: Array
    iterations: Array
    converged: Array
    upright: Array


def _newton(
    residual: Residual, guess: States, size: States, wanted: Truth | bool, may_cycle: bool
) -> States:
    """Return the root that Newton's method finds, or NaN. `size` is that of the known terms.

    It does no work unless it is `wanted`. If it `may_cycle`, it gives up at a repeated iterate.
    """
    # Convergence is quadratic, so after a change this small only rounding is left.
    tolerance = jnp.finfo(guess.dtype).eps ** 0.6

    def improve(now: _Iterate) -> _Iterate:
        error = residual(now.y)
        change, sign = solve_linear(_finite_jacobian(residual, now.y), -error)
        # Rounding in the large states may keep one near zero from ever meeting its own limit.
        own, wide = (
            tolerance * jnp.where(now.iterations < 10, x, x.max())
            for x in (jnp.abs(now.y), jnp.abs(now.y) + size)
        )
        cancelled = jnp.maximum(jnp.abs(change), jnp.abs(error)) <= wide
        converged = jnp.all((jnp.abs(change) <= own) | cancelled)
        # If the last change left the domain of f, take half of it back.
        inside = jnp.isfinite(error).all()
        y = now.y + jnp.where(inside, change, -now.change / 2)
        if may_cycle:
            returns = (jnp.abs(change + now.change) <= tolerance * jnp.abs(change)).all()
            y = jnp.where(returns & ~converged & (now.iterations > 10), jnp.nan, y)
        change = jnp.where(inside, change, now.change / 2)
        return _Iterate(y, change, now.iterations + 1, converged, sign > 0)

    def goes_on(now: _Iterate) -> Array:
        return ~now.converged & (now.iterations < MOST_ITERATIONS) & jnp.isfinite(now.y).all()

    done, no = jnp.logical_not(wanted), jnp.bool_(False)
    last = lax.while_loop(
        goes_on, improve, _Iterate(guess, jnp.zeros_like(guess), jnp.int32(0), done, no)
    )
    # The branch that continues the solution has a positive determinant, as at dt = 0. Past a
    # blow-up only others are left. A linear equation, solved at once, has no other root.
    genuine = last.upright | (last.iterations <= 2)
    return jnp.where(last.converged & genuine, last.y, jnp.nan)


def _root(
    known: States, implicit: Residual, guess: States, search: Callable[[Residual, States], States]
) -> States:
    """Return what the search finds, with derivatives by the implicit function theorem."""

    def solve_tangent(linear: Residual, right: Array) -> Array:
        return solve_linear(_finite_jacobian(linear, jnp.zeros_like(guess)), right)[0]

    return lax.custom_root(lambda y: y - known - implicit(y), guess, search, solve_tangent)


def solve_equation(known: States, implicit: Residual, guess: States) -> States:
    """Return the y near `guess` with y = known + implicit(y), or NaN if Newton finds none."""
    size = lax.stop_gradient(jnp.abs(known))
    return _root(known, implicit, guess, lambda f, y: _newton(f, y, size, True, may_cycle=False))


def solve_step(known: States, implicit: Residual, guess: States) -> States:
    """Solve the equation of a step from the states `guess`, as `solve_equation` does.

    Where f jumps so as to push the states back, the equation has no solution: on either side of the
    switch, Newton's method points to the other. The step then keeps the switches as they were at
    its start, which is how an explicit scheme treats them.
    """
    no_time, size = jnp.zeros((), guess.dtype), lax.stop_gradient(jnp.abs(known))

    def search(residual: Residual, guess: States) -> States:
        # JAX may wrap `residual` in an operation of its own, so read the equation as it was given.
        switches = Switches(lambda t, y: y - known - implicit(y), no_time, guess)
        y = _newton(residual, guess, size, True, may_cycle=bool(switches.known))
        if not switches.known:
            return y
        failed = ~jnp.isfinite(y).all()
        one_piece = functools.partial(switches.continued, (no_time, guess), no_time)
        return jnp.where(failed, _newton(one_piece, guess, size, failed, may_cycle=False), y)

    return _root(known, implicit, guess, search)
