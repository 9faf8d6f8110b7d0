"""The sums over a run's past, a block of steps at a time.

For each row of weights w and first weights b, step n needs

    b(n) u_0 + Σ_{0<j<n} w(n − j) u_j,

where u_j is what the scheme recorded at step j. `open` gives the part of these sums that is known
before a block, `push` adds a step of the block with exact weights, and `close` stores the block.
"""

import abc
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfrac.memory.exponentials import basis_for

_EXACT = lax.Precision.HIGHEST  # A GPU would otherwise round float32 products to 10 bits.

Weights = Callable[[Array, Array], Array]


class Convolution(NamedTuple):
    """One sum over the past. Both members are functions of (lag, order).

    `first` weighs the value recorded at t0, and None leaves that value out.
    """

    weights: Weights
    first: Weights | None = None


class History(abc.ABC):
    """What both ways of summing share. Sums have the shape (state, convolution, step in block).

    `lags` are those at which the weights are needed. They start with 1, 2, ..., `block`.
    """

    def __init__(
        self, rows: Sequence[Convolution], order: Array, lags: Any, dtype: Any, block: int
    ) -> None:
        self.dtype, self.block = dtype, block
        self.weights = _table([row.weights for row in rows], lags, order)
        firsts = [row.first for row in rows]
        self.first = _table(firsts, lags, order) if any(firsts) else None
        lag = np.arange(block) - np.arange(block)[:, None]
        # near[i] weighs step i of a block for the later steps of that block.
        toeplitz = (lag == np.arange(1, block + 1)[:, None, None]).astype(order.dtype)
        near = jnp.einsum("srk,kij->isrj", self.weights[..., :block], toeplitz, precision=_EXACT)
        self.near = near.astype(dtype)

    @abc.abstractmethod
    def empty(self, states: int) -> Array:
        """Return the store before the first step. A store is linear in the values."""

    @abc.abstractmethod
    def open(self, store: Array, first_value: Array, done: Array) -> Array:
        """Return the sums over steps 0 to `done` for the block that follows."""

    def push(self, sums: Array, value: Array, i: Array) -> Array:
        """Add the value of the block's step i."""
        return sums + lax.dynamic_index_in_dim(self.near, i, keepdims=False) * value[:, None, None]

    @abc.abstractmethod
    def close(self, store: Array, values: Array, length: Any) -> Array:
        """Store a block's `values` (step, state), or with a traced `length` only the first ones."""


def _table(functions: Sequence[Weights | None], lags: np.ndarray, order: Array) -> Array:
    """Return exact weights as (state, convolution, lag), in the precision of the order."""
    lag = jnp.asarray(lags, order.dtype)
    zero = jnp.zeros((len(order), len(lags)), order.dtype)
    return jnp.stack([zero + f(lag, order[:, None]) if f else zero for f in functions], axis=1)


class FastHistory(History):
    """Running sums that decay at fixed rates: O(log N) work and memory per step."""

    def __init__(
        self, rows: Sequence[Convolution], order: Array, steps: int, dtype: Any, block: int
    ) -> None:
        basis = basis_for(steps, double=order.dtype == np.float64)
        super().__init__(rows, order, basis.lags, dtype, block)

        def amplitudes(weights: Array) -> Array:
            projected = jnp.matmul(weights, basis.project, precision=_EXACT)
            return jnp.matmul(projected, basis.expand, precision=_EXACT).astype(dtype)

        self.amplitudes, self.first_amplitudes = jax.tree.map(
            amplitudes, (self.weights, self.first)
        )
        self.rates = basis.rates
        self.ahead = np.exp(-np.outer(basis.rates, np.arange(block))).astype(dtype)

    def empty(self, states: int) -> Array:
        return jnp.zeros((states, len(self.rates)), self.dtype)

    def open(self, store: Array, first_value: Array, done: Array) -> Array:
        modes = self.amplitudes * store[:, None]
        if self.first is not None:
            faded = jnp.exp(-self.rates.astype(self.dtype) * done.astype(self.dtype))
            modes += self.first_amplitudes * faded * first_value[:, None, None]
        return jnp.matmul(modes, self.ahead, precision=_EXACT)

    def close(self, store: Array, values: Array, length: Any) -> Array:
        lengths = np.arange(self.block + 1)[:, None]
        age = (lengths - 1 - np.arange(self.block))[..., None]
        aged: Any = np.where(age < 0, 0, np.exp(-np.abs(age) * self.rates))
        decay: Any = np.expm1(-lengths * self.rates)  # As factors, the slowest would round to 1.
        aged, decay = (
            table[self.block] if length is None else jnp.asarray(table)[length]
            for table in (aged.astype(self.dtype), decay.astype(self.dtype))
        )
        return store + (decay * store + jnp.matmul(values.T, aged, precision=_EXACT))


class DirectHistory(History):
    """Every past value, newest first, with its exact weight: O(N) work per step. The reference."""

    def __init__(
        self, rows: Sequence[Convolution], order: Array, steps: int, dtype: Any, block: int
    ) -> None:
        self.size = steps + block
        super().__init__(rows, order, np.arange(1, self.size + block), dtype, block)

    def empty(self, states: int) -> Array:
        return jnp.zeros((states, self.size), self.dtype)

    def open(self, store: Array, first_value: Array, done: Array) -> Array:
        shifted = (
            self.weights[..., i : i + self.size].astype(self.dtype) for i in range(self.block)
        )
        sums = jnp.stack([(weights * store[:, None]).sum(-1) for weights in shifted], axis=-1)
        if self.first is None:
            return sums
        first = lax.dynamic_slice_in_dim(self.first, done, self.block, axis=2).astype(self.dtype)
        return sums + first * first_value[:, None, None]

    def close(self, store: Array, values: Array, length: Any) -> Array:
        longer = jnp.concatenate([values[::-1].T, store], axis=1)
        unused = 0 if length is None else self.block - length
        return lax.dynamic_slice_in_dim(longer, unused, self.size, axis=1)


HISTORIES: dict[str, type[History]] = {"fast": FastHistory, "direct": DirectHistory}
