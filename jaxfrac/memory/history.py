"""The sums over a run's past, a block of steps at a time.

For each row of weights w and first weights b, step n needs

    b(n) u_0 + Σ_{0<j<n} w(n − j) u_j,

where u_j is what the scheme recorded at step j. `open` gives the part of these sums that is known
before a block, `within` sums the block itself with exact weights, and `close` stores the block.
"""

import abc
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import ArrayLike, Float

from jaxfrac.inputs.shapes import Function, Numbers, States, Step, Tree
from jaxfrac.memory.exponentials import basis_for

Weights: TypeAlias = Callable[[Float[Array, " *lag"], Float[Array, " *order"]], Array]
Value: TypeAlias = Float[Array, "*copy state"]
Recent: TypeAlias = Float[Array, "step *copy state"]  # a block's values, newest first
Sums: TypeAlias = Float[Array, "... state"]  # (step, if several; convolution; copy, if any; state)
Store: TypeAlias = Tree  # arrays that are linear in the values, and end in their axes


class Convolution(NamedTuple):
    """One sum over the past. Both members are functions of (lag, order).

    `first` weighs the value recorded at t0, and None leaves that value out.
    """

    weights: Weights
    first: Weights | None = None


class History(abc.ABC):
    """What both ways of summing share.

    `call(function, *args)` runs each product of weights and values, and may guard its gradient.
    """

    def __init__(
        self, rows: Sequence[Convolution], order: States, steps: int, block: int, call: Function
    ) -> None:
        self.steps, self.block, self.call = steps, block, call
        lag = jnp.asarray(self._lags(), order.dtype)[:, None]
        zero = jnp.zeros_like(lag + order)
        self.weights, first = (
            jnp.stack([zero + f(lag, order) if f else zero for f in functions], axis=1)
            for functions in zip(*rows, strict=True)
        )
        self.first = first if any(row.first for row in rows) else None
        self.near = self.weights[: block - 1]  # Cut here, or each step's gradient would span all.

    @abc.abstractmethod
    def _lags(self) -> Float[np.ndarray, " lag"]:
        """Return the lags at which the weights are needed, starting with 1, 2, ..., `block`."""

    @abc.abstractmethod
    def start(self, value: Value) -> Store:
        """Return the store at step 0."""

    @abc.abstractmethod
    def open(self, store: Store, done: Step) -> Sums:
        """Return the sums over steps 0 to `done`, for each step of the block that follows."""

    def within(self, recent: Recent) -> Sums:
        """Return the sums over the block's values so far."""
        near = _like(recent[0], self.near)
        # Term by term, XLA fuses this with the step, which it would not do for a reduction.
        terms = (weights * values for weights, values in zip(near, recent, strict=False))
        return sum(terms, jnp.zeros((), recent.dtype))

    @abc.abstractmethod
    def close(self, store: Store, values: Recent, length: Step | None) -> Store:
        """Store a block's `values`. A `length` keeps only so many of the oldest."""


def _like(value: Value, table: Float[Array, "lag convolution state"]) -> Array:
    return jnp.expand_dims(table.astype(value.dtype), range(2, 1 + value.ndim))


def product(matrix: ArrayLike, array: Array) -> Array:
    """Return `matrix` applied along the first axis."""
    # A GPU would otherwise round float32 products to 10 bits.
    return jnp.tensordot(matrix, array, 1, precision=lax.Precision.HIGHEST)


class FastHistory(History):
    """Running sums that decay at fixed rates: O(log N) work and memory per step."""

    def __init__(
        self, rows: Sequence[Convolution], order: States, steps: int, block: int, call: Function
    ) -> None:
        self.basis = basis = basis_for(steps, double=order.dtype == np.float64)
        super().__init__(rows, order, steps, block, call)
        self.amplitudes, self.first_amplitudes = jax.tree.map(
            lambda x: product(basis.expand.T, product(basis.project.T, x[block:])),
            (self.weights, self.first),
        )

    def _lags(self) -> Float[np.ndarray, " lag"]:
        return np.append(np.arange(1, self.block + 1), self.basis.lags)

    def start(self, value: Value) -> Array:
        first = jnp.zeros_like(self.amplitudes) if self.first is None else self.first_amplitudes
        return self.call(jnp.multiply, _like(value, first), value)

    def open(self, store: Array, done: Step) -> Sums:
        ahead = np.exp(-np.outer(np.arange(self.block), self.basis.rates))
        return product(ahead.astype(store.dtype), store)

    def close(self, store: Array, values: Recent, length: Step | None) -> Array:
        lengths, rates = np.arange(self.block + 1)[:, None, None], self.basis.rates[:, None]
        age = lengths - self.block + np.arange(self.block)
        aged: Numbers = np.where(age < 0, 0, np.exp(-np.abs(age) * rates))
        decay: Numbers = np.expm1(-lengths * rates)  # As factors, the slowest would round to 1.
        aged, decay = (
            table[-1] if length is None else jnp.asarray(table)[length]
            for table in (aged.astype(store.dtype), decay.astype(store.dtype))
        )
        amplitudes, decay = _like(values[0], self.amplitudes), decay.reshape(-1, *[1] * values.ndim)
        added = self.call(lambda x: amplitudes * product(aged, x)[:, None], values)
        return store + (decay * store + added)


class DirectHistory(History):
    """Every past value, newest first, with its exact weight: O(N) work per step. The reference."""

    def _lags(self) -> Float[np.ndarray, " lag"]:
        return np.arange(1.0, self.steps + 2 * self.block)

    def start(self, value: Value) -> tuple[Recent, Value]:
        return jnp.zeros((self.steps + self.block, *value.shape), value.dtype), value

    def open(self, store: tuple[Recent, Value], done: Step) -> Sums:
        return self.call(self._summed, *store, done)

    def _summed(self, values: Recent, oldest: Value, done: Step) -> Sums:
        shifted = (_like(oldest, self.weights[i : i + len(values)]) for i in range(self.block))
        sums = jnp.stack([(weights * values[:, None]).sum(axis=0) for weights in shifted])
        if self.first is None:
            return sums
        return sums + _like(oldest, lax.dynamic_slice_in_dim(self.first, done, self.block)) * oldest

    def close(
        self, store: tuple[Recent, Value], values: Recent, length: Step | None
    ) -> tuple[Recent, Value]:
        longer = jnp.concatenate([values, store[0]])
        unused = 0 if length is None else self.block - length
        return lax.dynamic_slice_in_dim(longer, unused, len(store[0])), store[1]


HISTORIES: dict[str, type[History]] = {"fast": FastHistory, "direct": DirectHistory}
