"""The sums over a run's past, a block of steps at a time.

For each row of weights w and first weights b, step n needs

    b(n) u_0 + Σ_{0<j<n} w(n − j) u_j,

where u_j is what the scheme recorded at step j. `open` gives the part of these sums that is known
before a block, `within` sums the block itself with exact weights, and `close` stores the block.
"""

import abc
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfrac.memory.exponentials import basis_for

Weights = Callable[[Array, Array], Array]


class Convolution(NamedTuple):
    """One sum over the past. Both members are functions of (lag, order).

    `first` weighs the value recorded at t0, and None leaves that value out.
    """

    weights: Weights
    first: Weights | None = None


class History(abc.ABC):
    """What both ways of summing share. Sums have the shape (convolution, state).

    `lags` are those at which the weights are needed. They start with 1, 2, ..., `block`.
    `call(function, *args)` runs each product of weights and values, and may guard its gradient.
    """

    def __init__(
        self,
        rows: Sequence[Convolution],
        order: Array,
        lags: Any,
        dtype: Any,
        block: int,
        call: Any,
    ) -> None:
        self.dtype, self.block, self.call = dtype, block, call
        self.weights = _table([row.weights for row in rows], lags, order)
        firsts = [row.first for row in rows]
        self.first = _table(firsts, lags, order) if any(firsts) else None
        self.near = self.weights[: block - 1].astype(dtype)

    @abc.abstractmethod
    def start(self, value: Array) -> Any:
        """Return the store at step 0. A store is linear in the values, with the state last."""

    @abc.abstractmethod
    def open(self, store: Any, done: Array) -> Array:
        """Return the sums over steps 0 to `done`, for each step of the block that follows."""

    def within(self, recent: Array) -> Any:
        """Return the sums over the block's values so far: (step, state), newest first."""
        # Term by term, XLA fuses this with the step, which it would not do for a reduction.
        return sum(weights * values for weights, values in zip(self.near, recent, strict=False))

    @abc.abstractmethod
    def close(self, store: Any, values: Array, length: Any) -> Any:
        """Store a block's `values`, newest first. A traced `length` keeps only the oldest."""


def _table(functions: Sequence[Weights | None], lags: np.ndarray, order: Array) -> Array:
    """Return exact weights as (lag, convolution, state), in the precision of the order."""
    lag = jnp.asarray(lags, order.dtype)[:, None]
    zero = jnp.zeros((len(lags), len(order)), order.dtype)
    return jnp.stack([zero + f(lag, order) if f else zero for f in functions], axis=1)


def _product(matrix: Any, array: Array) -> Array:
    # A GPU would otherwise round float32 products to 10 bits.
    return jnp.tensordot(matrix, array, 1, precision=lax.Precision.HIGHEST)


class FastHistory(History):
    """Running sums that decay at fixed rates: O(log N) work and memory per step."""

    def __init__(
        self,
        rows: Sequence[Convolution],
        order: Array,
        steps: int,
        dtype: Any,
        block: int,
        call: Any,
    ) -> None:
        basis = basis_for(steps, double=order.dtype == np.float64)
        super().__init__(rows, order, basis.lags, dtype, block, call)

        def amplitudes(weights: Array) -> Array:
            return _product(basis.expand.T, _product(basis.project.T, weights)).astype(dtype)

        self.amplitudes, self.first_amplitudes = jax.tree.map(
            amplitudes, (self.weights, self.first)
        )
        self.rates = basis.rates
        self.ahead = np.exp(-np.outer(np.arange(block), basis.rates)).astype(dtype)

    def start(self, value: Array) -> Array:
        none = self.first_amplitudes is None
        return (jnp.zeros_like(self.amplitudes) if none else self.first_amplitudes) * value

    def open(self, store: Array, done: Array) -> Array:
        return _product(self.ahead, store)

    def close(self, store: Array, values: Array, length: Any) -> Array:
        lengths, rates = np.arange(self.block + 1)[:, None, None], self.rates[:, None]
        age = lengths - self.block + np.arange(self.block)
        aged: Any = np.where(age < 0, 0, np.exp(-np.abs(age) * rates))
        decay: Any = np.expm1(-lengths * rates)  # As factors, the slowest would round to 1.
        aged, decay = (
            table[self.block] if length is None else jnp.asarray(table)[length]
            for table in (aged.astype(self.dtype), decay.astype(self.dtype))
        )
        added = self.call(lambda x: self.amplitudes * _product(aged, x)[:, None], values)
        return store + (decay[..., None] * store + added)


class DirectHistory(History):
    """Every past value, newest first, with its exact weight: O(N) work per step. The reference."""

    def __init__(
        self,
        rows: Sequence[Convolution],
        order: Array,
        steps: int,
        dtype: Any,
        block: int,
        call: Any,
    ) -> None:
        self.size = steps + block
        super().__init__(rows, order, np.arange(1, self.size + block), dtype, block, call)

    def start(self, value: Array) -> tuple[Array, Array]:
        return jnp.zeros((self.size, len(value)), self.dtype), value

    def open(self, store: tuple[Array, Array], done: Array) -> Array:
        return self.call(self._summed, store, done)

    def _summed(self, store: tuple[Array, Array], done: Array) -> Array:
        shifted = (self.weights[i : i + self.size].astype(self.dtype) for i in range(self.block))
        sums = jnp.stack([(weights * store[0][:, None]).sum(axis=0) for weights in shifted])
        if self.first is None:
            return sums
        first = lax.dynamic_slice_in_dim(self.first, done, self.block).astype(self.dtype)
        return sums + first * store[1]

    def close(self, store: tuple[Array, Array], values: Array, length: Any) -> tuple[Array, Array]:
        unused = 0 if length is None else self.block - length
        longer = jnp.concatenate([values, store[0]])
        return lax.dynamic_slice_in_dim(longer, unused, self.size), store[1]


HISTORIES: dict[str, type[History]] = {"fast": FastHistory, "direct": DirectHistory}
