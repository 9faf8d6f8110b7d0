"""What it takes to wrap a scheme's stepper in another, as delays and events do."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from jaxfrac._common.types import Row, Scalar, States, Step, Tree
from jaxfrac.schemes.base import State, Stepper, System

Build = Callable[[System], Stepper]  # a scheme's `build`, or a wrapper around that


class Output(NamedTuple):
    """What a step shows.

    Attributes:
        row: The model's states, the values of its terms, and any record of jumps.
        amendments: If the states may jump within the step, what to add to its first and its last
            value, so that the line between those has the right mean on each half of the step.
    """

    row: Row
    amendments: tuple[States, States] | None = None


class Wrapped(NamedTuple):
    """The `State.extra` of a wrapper: that of the stepper within, its own, and any output."""

    inner: Tree
    own: Tree
    output: Output | None


def wrapped(state: State, own: Tree, output: Output | None = None) -> State:
    """Return the inner stepper's state with what a wrapper carries beside it."""
    return state._replace(extra=Wrapped(state.extra, own, output))


def unwrapped(state: State) -> tuple[State, Tree]:
    """Return the inner stepper's state, and what the wrapper carries beside it."""
    return state._replace(extra=state.extra.inner), state.extra.own


def take_output(state: State, system: System, t: Scalar) -> tuple[State, Output]:
    """Return the state without its output, and that output. A plain stepper's is its row."""
    if isinstance(state.extra, Wrapped) and (output := state.extra.output):
        return state._replace(extra=state.extra._replace(output=None)), output
    return state, Output(system.row(t, state.y))


class Buffer:
    """A part of the past that is too large to pass through each step. Here, there is none.

    It is read before each block of steps and written after it. Its contents are linear in the past
    states, with a first axis over time.
    """

    def start(self) -> Tree:
        """Return its contents at step 0."""
        return None

    def read(self, state: State, contents: Tree, done: Step) -> State:
        """Return the state with what the block after step `done` will need."""
        return state

    def write(self, state: State, contents: Tree, done: Step) -> Tree:
        """Return the contents after the block that ended at step `done`."""
        return contents

    def sample(self, contents: Tree, done: Step, count: int) -> Array:
        """Return some values that stand for the contents in a norm."""
        raise NotImplementedError
