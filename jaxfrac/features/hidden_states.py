"""The terms caputo(x, q) and integral(g, q), which are stepped as further states.

`integral(g, q)` is a state w with D^q w = g that starts at 0. An order that the scheme does not
take is split among a chain of such states. At q = 0 the term is g itself, and its state idles.
`caputo(x, q)` is the integral of x's right-hand side, of order α − q, plus a part from the
starting slope.

References:
    Diethelm, The Analysis of Fractional Differential Equations (Springer, 2010).
"""

import dataclasses
import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln
from jaxtyping import Float

from jaxfrac import schemes
from jaxfrac._common.errors import InputError, listed
from jaxfrac._common.types import Numbers, Row, Scalar, States, Truth
from jaxfrac._common.values import is_traced
from jaxfrac.language.declarations import Language
from jaxfrac.language.scope import Params, Scope
from jaxfrac.model.rewrites import Auxiliaries
from jaxfrac.problem import Problem
from jaxfrac.problem.derived_parameters import refuse_where
from jaxfrac.problem.feature import CoreValues, Feature
from jaxfrac.problem.systems import constant, rewritten_with, wide_params
from jaxfrac.schemes.base import Scheme, System
from jaxfrac.tracing.safe_derivatives import with_safe_derivative

MOST_ORDER = 16  # of an integral
_ROUNDING = 1e-12  # An order this small is 0, as 1 - 0.7 - 0.3 is meant to be.


class Orders(NamedTuple):
    """For each term, the order q as it is written, and that of the integral which it is."""

    written: Numbers
    integral: Numbers


def orders_of(problem: Problem) -> Orders:
    """Return the orders of a problem's terms, of which it may have none."""
    language, of_states = problem.model.language, wide_params(problem).order
    written = jnp.array([constant(problem, x.amount, x.state) for x in language.hidden], float)
    written -= lax.stop_gradient(jnp.where(jnp.abs(written) < _ROUNDING, written, 0))
    integral = [
        of_states[language.places[term.state]] - q if term.state else q
        for term, q in zip(language.hidden, written, strict=True)
    ]
    return Orders(written, jnp.array(integral, float))


def integral_terms(problem: Problem) -> list[int]:
    """Return the places of the `integral` terms among a problem's terms."""
    return [i for i, term in enumerate(problem.model.language.hidden) if term.integrand]


def derivative_terms(problem: Problem) -> list[int]:
    """Return the places of the `caputo` terms among them."""
    return [i for i, term in enumerate(problem.model.language.hidden) if term.state]


def chain_lengths(problem: Problem) -> tuple[int, ...]:
    """Return the number of hidden states for each of a problem's terms."""
    return next((x.lengths for x in problem.features if isinstance(x, HiddenStates)), ())


@dataclass(frozen=True)
class HiddenStates(Feature):
    """`lengths` has the number of states in each term's chain."""

    lengths: tuple[int, ...]

    description = "caputo(...) or integral(...)"
    position = 30
    adds_dimensions = True
    adds_characteristic_terms = True

    @classmethod
    def of(cls, problem: Problem, given: Mapping[str, object]) -> Self | None:
        terms = problem.model.language.hidden
        return cls((1,) * len(terms)) if terms else None

    def is_taken_by(self, scheme: Scheme | type[Scheme]) -> bool:
        return scheme.flow and not scheme.keeps_signs

    def check_beside(self, problem: Problem, other: Feature) -> None:
        # caputo(x, q) follows from x's equation only if that is Caputo's, of a fixed order.
        derivatives = [term for term in problem.model.language.hidden if term.state]
        if derivatives and other.position < self.position:
            raise InputError(
                f"{derivatives[0].name} cannot go with {other.description}. Leave one of them out."
            )

    def completed(self, problem: Problem) -> Self:
        orders = orders_of(problem)
        return self if is_traced(orders.integral) else self.sized(problem, orders)

    def derived(self, problem: Problem) -> Orders:
        return orders_of(problem)

    def check(self, problem: Problem, members: CoreValues, derived: Orders) -> None:
        lengths = self.sized(problem, derived).lengths
        for i, term in enumerate(problem.model.language.hidden):
            q, integral = derived.written[:, i], derived.integral[:, i]
            what = f"the order in {term.name} is {{:g}}"
            refuse_where(~(q >= 0), q, f"{what}, and must be above 0, or 0 itself.")
            refuse_where(
                (q == 0) & ~_may_vanish(problem)[i],
                q,
                f"{what}, so it is its own integrand, which leads or may lead to a circular "
                "definition. Give an order above 0, or solve for it and type the result.",
            )
            refuse_where(
                (integral <= 0) & bool(term.state),
                q,
                f"{what}, and must be below that of {term.state}. For a higher one, give the slope "
                f"of {term.state} a state of its own, and take caputo of that.",
            )
            refuse_where(q > MOST_ORDER, q, f"{what}, and the limit is {MOST_ORDER}.")
            if not problem.scheme.allows(np.where(integral == 0, 1, integral / lengths[i])).all():
                fractional = schemes.able_to(np.array([0.5]))
                able = [name for name in fractional if self.is_taken_by(schemes.kind(name))]
                raise InputError(
                    f'the scheme "{problem.scheme.name}" takes only order 1, and {term.name} needs '
                    f"memory. These schemes can do it: {listed(able)}. So can a tolerance."
                )

    def is_usable(self, problem: Problem) -> Truth:
        q = orders_of(problem).written
        return ((q > 0) | ((q == 0) & _may_vanish(problem))).all()

    def obstacle_at_rest(self, problem: Problem) -> str:
        return ""

    def sized(self, problem: Problem, derived: Orders) -> Self:
        """Take the fewest equal integrals that make each one, at orders that the scheme takes."""
        highest = np.nan_to_num(np.atleast_2d(derived.integral)).max(axis=0).clip(1e-9, MOST_ORDER)
        if problem.scheme.orders == "(0, 2)":
            return type(self)(tuple(int(q // 2) + 1 for q in highest))
        return type(self)(tuple(math.ceil(q) for q in highest))

    def sized_like(self, other: Self) -> Self:
        return type(self)(tuple(map(max, self.lengths, other.lengths)))

    def rewrite(self, problem: Problem, system: System) -> System:
        orders, lengths = orders_of(problem), np.array(self.lengths)
        chains = _Chains(
            problem.model.language, self.lengths, orders.written, system.cast(system.t0), system.dy0
        )
        of_links = jnp.repeat(orders.integral / lengths, lengths)
        of_links = jnp.where(of_links == 0, 1, of_links)  # These idle, and need no memory.
        order = jnp.concatenate([jnp.broadcast_to(system.order, system.dy0.shape), of_links])
        system = dataclasses.replace(
            system, order=order, dy0=jnp.pad(system.dy0, (0, len(of_links)))
        )
        return rewritten_with(system, auxiliaries=chains)


def _may_vanish(problem: Problem) -> np.ndarray:
    """Say which terms may have the order 0."""
    language = problem.model.language
    explicit = language.explicit_integrals
    return np.array([bool(x.state) or i in explicit for i, x in enumerate(language.hidden)], bool)


@dataclass(frozen=True)
class _Chains(Auxiliaries):
    """The first state of a chain integrates the term's integrand, and each other the one before."""

    language: Language
    lengths: tuple[int, ...]
    written_orders: Float[Array, " term"]
    t0: Scalar
    starting_slopes: States

    @functools.cached_property
    def _ends(self) -> list[int]:
        return (len(self.starting_slopes) + np.cumsum(self.lengths, dtype=int)).tolist()

    def terms(self, t: Scalar, z: States) -> list[Array]:
        return [self._term(i, t, z) for i in range(len(self.lengths))]

    def rates(self, integrands: Array, z: States) -> list[Array]:
        parts = []
        for i, (end, length) in enumerate(zip(self._ends, self.lengths, strict=True)):
            rate = integrands[i, None]
            if i in self.language.explicit_integrals:
                rate = jnp.where(self.written_orders[i] == 0, 0, rate)
            parts += [rate, z[end - length : end - 1]]
        return parts

    def completed(self, t: Scalar, row: Row, params: Params) -> Row:
        """Replace each integral of order 0 by its integrand."""
        for i in self.language.explicit_integrals:
            formula, place = self.language.hidden[i].integrand, len(self.starting_slopes) + i
            assert formula
            integrand = Scope(self.language, params, t, row)(formula)
            value = jnp.where(self.written_orders[i] == 0, integrand, row[place]).astype(row.dtype)
            row = jnp.concatenate([row[:place], value.reshape(1), row[place + 1 :]])
        return row

    def _term(self, i: int, t: Scalar, z: States) -> Float[Array, "1"]:
        term, q, integral = (
            self.language.hidden[i],
            self.written_orders[i],
            z[self._ends[i] - 1, None],
        )
        if term.integrand:
            return integral
        # Up to order 1, the derivative of dy0·t is dy0·t^(1 − q)/Γ(2 − q). Above, it is 0.
        exponent = jnp.where(q <= 1, 1 - q, 0)
        slope = jnp.where(q <= 1, self.starting_slopes[self.language.places[term.state]], 0)
        power = with_safe_derivative(jnp.power)(jnp.abs(t - self.t0), exponent.astype(z.dtype))
        return integral + (slope * jnp.exp(-gammaln(1 + exponent))).astype(z.dtype) * power
