"""What a run remembers from one block of steps to the next."""

import operator

import jax
import jax.numpy as jnp

from jaxfrac._common.types import Step, Tree
from jaxfrac.kernels.history import History, Store
from jaxfrac.schemes.base import Past


class Memory:
    """A run's past: its starting values, and a history for each array of the values it records.

    A transform may make each of those several arrays. With no convolutions, it all is None.
    """

    def __init__(self, history: History | None) -> None:
        self.history = history

    def start(self, y0: Tree, value: Tree) -> Store:
        """Return the store at step 0."""
        return self.history and (y0, jax.tree.map(self.history.start, value))

    def open(self, store: Store, done: Step) -> tuple[Tree, Tree]:
        """Return a block's values so far, and for each of its steps the sums from before it."""
        if not (history := self.history):
            return None, None
        recent = jax.tree.map(lambda y: jnp.zeros((history.block, *y.shape), y.dtype), store[0])
        return recent, jax.tree.map(lambda _, own: history.open(own, done), *store)

    def past(self, store: Store, recent: Tree, older: Tree) -> Past | None:
        """Return what a step gets."""
        if not (history := self.history):
            return None
        sums = jax.tree.map(lambda own, old: old + history.within(own), recent, older)
        rows = range(history.weights.shape[1])
        return Past(store[0], tuple(jax.tree.map(operator.itemgetter(i), sums) for i in rows))

    def record(self, recent: Tree, value: Tree) -> Tree:
        """Return the block's values with one more."""
        value = self.history and value
        return jax.tree.map(lambda own, new: jnp.concatenate([new[None], own[:-1]]), recent, value)

    def close(self, store: Store, recent: Tree, length: Step | None) -> Store:
        """Return the store after the block."""
        if not (history := self.history):
            return None
        sums = jax.tree.map(lambda x, own: history.close(own, x, length), recent, store[1])
        return store[0], sums
