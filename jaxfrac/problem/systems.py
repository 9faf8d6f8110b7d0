"""From a problem to the system that a scheme steps, and the numbers that its features set."""

import functools
from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxfrac._common.types import Scalar, States, Truth
from jaxfrac.language.expressions import Expression
from jaxfrac.language.scope import Scope
from jaxfrac.model import Params
from jaxfrac.model.rewrites import Delayed, OtherKernel, Rewritten
from jaxfrac.problem.features import Feature
from jaxfrac.problem.formulas import filled
from jaxfrac.schemes.base import System
from jaxfrac.solvers.newton import solve_equation

if TYPE_CHECKING:
    from jaxfrac.problem.problem import Problem

_ROUNDING = 1e-12  # An inner order this small is 0, as 1 - 0.7 - 0.3 is meant to be.


class Room(NamedTuple):
    """The sizes that compiled code needs for all members of a job.

    Attributes:
        links: The number of hidden states for each `caputo` or `integral`.
        ring: The steps of the past that delays keep, or 0 for the whole run.
        firings: How many times of one event a step has room to list.
    """

    links: tuple[int, ...] = ()
    ring: int = 0
    firings: int = 1


def wide_params(problem: "Problem") -> Params:
    """Return the parameters in full precision, whatever that of the run."""
    order = jnp.broadcast_to(jnp.asarray(problem.order), (len(problem.model.states),))
    return Params({name: jnp.asarray(x) for name, x in problem.params.items()}, order)


def constant(problem: "Problem", formula: Expression | float, state: str = "") -> Scalar:
    """Return a formula of the parameters, in which `order` is that of the `state`."""
    if isinstance(formula, float):
        return jnp.asarray(formula)
    language, p = problem.model.language, wide_params(problem)
    own = p.order[language.places.get(state, 0)]
    return jnp.asarray(Scope(language, p)(formula, order=own), float).reshape(())


def delays_of(problem: "Problem") -> Delayed:
    return jnp.array([constant(problem, x.amount) for x in problem.model.language.delays], float)


def inner_orders(problem: "Problem") -> Float[Array, " term"]:
    """Return the order q in each hidden term."""
    terms = problem.model.language.hidden
    orders = jnp.array([constant(problem, x.amount, x.state) for x in terms], float)
    return orders - lax.stop_gradient(jnp.where(jnp.abs(orders) < _ROUNDING, orders, 0))


def integral_orders(problem: "Problem") -> Float[Array, " term"]:
    """Return the order of the integral that each hidden term is."""
    language, order = problem.model.language, wide_params(problem).order
    pairs = zip(language.hidden, inner_orders(problem), strict=True)
    found = [order[language.places[x.state]] - q if x.state else q for x, q in pairs]
    return jnp.array(found, float)


def normalisations(problem: "Problem") -> States:
    formula = problem.formulas.normalisation or 1.0
    return jnp.stack([constant(problem, formula, state) for state in problem.model.states])


def periods_of(problem: "Problem") -> States:
    """Return the period of each state that is an angle, and inf for the others."""
    angles = dict(problem.model.language.angles)
    return jnp.stack([constant(problem, angles.get(x, np.inf)) for x in problem.model.states])


def is_map(problem: "Problem") -> Truth:
    """Say whether there is no time between the steps."""
    return jnp.asarray(problem.dt == problem.scheme.map_step) | (not problem.scheme.flow)


def order_at(problem: "Problem", t: Scalar) -> States:
    """Return the orders at a time."""
    p = wide_params(problem)
    return filled(problem.model, problem.formulas.order, p.order, p, t.astype(p.order.dtype))


def past_at(problem: "Problem", t: Scalar) -> States:
    """Return the states at a time up to t0."""
    return filled(problem.model, problem.formulas.past, problem.y0, wide_params(problem), t)


def system_of(problem: "Problem", steps: int) -> System:
    """Return what a scheme needs for a run of `steps`."""
    order, dtype = jnp.asarray(problem.order), problem.dtype
    params = {name: jnp.asarray(value, dtype) for name, value in problem.params.items()}
    p = Params(params, jnp.broadcast_to(order, problem.y0.shape).astype(dtype))
    dt, t0 = jnp.asarray(problem.dt), jnp.asarray(problem.t0)
    dy0, rewritten = jnp.where(order > 1, problem.dy0, 0).astype(dtype), None
    if problem.features:
        links, kernel, at = problem.room.links, _kernel(problem), None
        if Feature.VARIABLE in problem.features:
            at = functools.partial(order_at, problem)
        inner = tuple(inner_orders(problem))
        rewritten = Rewritten(problem.model, p, t0.astype(dtype), dy0, inner, links, kernel, at)
        order = jnp.ones_like(order) if problem.formulas.derivative == "caputo_fabrizio" else order
        if links:
            each = jnp.repeat(integral_orders(problem) / np.array(links), np.array(links))
            each = jnp.where(each == 0, 1, each)  # These states idle, and need no memory.
            order = jnp.concatenate([jnp.broadcast_to(order, dy0.shape), each])
            dy0 = jnp.pad(dy0, (0, len(each)))
    return System(problem.model, p, order, dt, t0, dy0, steps, dtype, rewritten=rewritten)


def _kernel(problem: "Problem") -> OtherKernel | None:
    if problem.formulas.normalisation is None:
        return None
    order, scale = wide_params(problem).order, normalisations(problem)
    kappa, gain = (jnp.asarray(x / scale, problem.dtype) for x in (1 - order, order))
    return OtherKernel(kappa, gain, solve_equation)
