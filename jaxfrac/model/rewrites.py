"""A richer model as Caputo equations, which any scheme can step.

- `integral(g, q)` is a hidden state w with D^q w = g that starts at 0, or a chain of such states.
  At q = 0 it is g itself, and the hidden state idles at order 1.
- `caputo(x, q)` is the integral of x's right-hand side, of order α − q, and a part from the slope.
- Under the other kernels, y = y0 + κ f + gain·I^β f. So z = y − κ f obeys a Caputo equation.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln
from jaxtyping import Float

from jaxfrac._common.types import Function, Row, Scalar, States
from jaxfrac.language.scope import Params, Scope
from jaxfrac.model.model import Model, evaluate
from jaxfrac.tracing.safe_derivatives import tamed
from jaxfrac.tracing.smooth_pieces import Pieces

Delayed = Float[Array, " delay"]
Lagged = Callable[[States], Delayed]  # of the present states, which a very short delay needs


class OtherKernel(NamedTuple):
    """κ and the gain of each state, and Newton's method as `solve(known, implicit, guess)`."""

    kappa: States
    gain: States
    solve: Function


@dataclass(frozen=True)
class Rewritten:
    """The equations of what a scheme steps: the states or their z, and then the hidden states.

    Attributes:
        slopes: The starting slope of each state whose order is above 1.
        inner: The order q in each hidden term.
        links: The number of hidden states in each one's chain.
        order_at: Gives the orders at a time, if they vary.
    """

    model: Model
    params: Params
    t0: Scalar
    slopes: States
    inner: tuple[Scalar, ...] = ()
    links: tuple[int, ...] = ()
    kernel: OtherKernel | None = None
    order_at: Callable[[Scalar], States] | None = None

    def params_at(self, t: Scalar) -> Params:
        if self.order_at is None:
            return self.params
        return Params(self.params, self.order_at(t).astype(self.slopes.dtype))

    def f(self, t: Scalar, z: States, lagged: Lagged | None) -> States:
        """Return the right-hand side of each stepped state."""
        row, count = self.row(t, z, lagged), len(self.slopes)
        rates = evaluate(self.model, t, row, self.params_at(t), hidden=True)
        parts = [rates[:count] * self.kernel.gain if self.kernel else rates[:count]]
        for i, end in enumerate(self._ends):
            rate = rates[count + i, None]
            if i in self.model.language.explicit_integrals:
                rate = jnp.where(self.inner[i] == 0, 0, rate)
            parts += [rate, z[end - self.links[i] : end - 1]]
        return jnp.concatenate(parts)

    @functools.cached_property
    def _ends(self) -> list[int]:
        return (len(self.slopes) + np.cumsum(self.links, dtype=int)).tolist()

    def row(self, t: Scalar, z: States, lagged: Lagged | None) -> Row:
        """Return the states and the terms. Without `lagged`, a delayed state is the state."""
        language, count = self.model.language, len(self.slopes)
        hidden = [self._term(i, t, z) for i in range(len(self.links))]

        def row(y: States) -> Row:
            delayed = [lagged(y)] if lagged else [y[i, None] for i in language.sources]
            return self._with_integrands(t, jnp.concatenate([y, *hidden, *delayed]))

        if self.kernel is None:
            return row(z[:count])
        f = _with_switches_held(
            lambda t, y: evaluate(self.model, t, row(y), self.params), t, z[:count]
        )
        kappa, _, solve = self.kernel
        return row(solve(z[:count], lambda y: kappa * f(y), z[:count]))

    def _with_integrands(self, t: Scalar, row: Row) -> Row:
        """Return the row with each integral of order 0 replaced by its integrand."""
        language = self.model.language
        for i in language.explicit_integrals:
            term, place = language.hidden[i], len(self.slopes) + i
            assert term.integrand
            integrand = Scope(language, self.params_at(t), t, row)(term.integrand)
            value = jnp.where(self.inner[i] == 0, integrand, row[place]).astype(row.dtype)
            row = jnp.concatenate([row[:place], value.reshape(1), row[place + 1 :]])
        return row

    def _term(self, i: int, t: Scalar, z: States) -> Float[Array, "1"]:
        term, value, q = self.model.language.hidden[i], z[self._ends[i] - 1, None], self.inner[i]
        if term.integrand:
            return value
        rest = jnp.where(q <= 1, 1 - q, 0)
        slope = jnp.where(q <= 1, self.slopes[self.model.language.places[term.state]], 0)
        power = tamed(jnp.power)(jnp.abs(t - self.t0), rest.astype(z.dtype))
        return value + (slope * jnp.exp(-gammaln(1 + rest))).astype(z.dtype) * power


def _with_switches_held(f: Function, t: Scalar, y: States) -> Callable[[States], States]:
    """Return f of y alone. Its switches in t are read here, in sight of what locates them."""
    pieces, constants = Pieces.of(f, t, y)
    if pieces.of_state.all():
        return functools.partial(f, t)
    modes = pieces(constants, t, y).modes
    return lambda y: pieces(constants, t, y, modes, jnp.asarray(~pieces.of_state)).value
