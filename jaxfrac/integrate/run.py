"""A run: what the fold steps. A transform makes another run of it."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp

from jaxfrac._common.types import Function, Step, Tree
from jaxfrac.features.delays.buffer import LONGEST_BLOCK
from jaxfrac.features.events.step_completion import Build
from jaxfrac.integrate.buffer import Tape
from jaxfrac.integrate.enriched import beginning, enriched, tape_of
from jaxfrac.problem import Problem
from jaxfrac.problem.amounts import are_usable
from jaxfrac.problem.systems import system_of
from jaxfrac.schemes.base import State, Stepper, System

POINTS_AT_ONCE = 128  # Members with steps of their own wait for each other after so many points.


class Run(NamedTuple):
    """One member's problem, and how to step it.

    Attributes:
        block: The number of steps that are taken together. The back end chooses it.
        build: Makes the stepper. It is the scheme's own, or a transform of that.
        y0: What observers see of step 0: the states, and any more columns that they get.
        start: What the stepper starts from. A transform may pair it with more.
        guard: Whether to keep a blow-up out of the gradients.
        horizon: The most steps that the memory spans, if not all.
        cut: The most steps to take after a given one, if blocks may have to end early.
        origin: The step at which the memory began, as of a given one, if it may start anew.
        settle: Ends each block. Of (state, store, ring, step), it returns the first three and what
            observers see of it.
        row: Gives a state's row, if that is not its y.
        tape: Gives the tape for a run of so many steps.
    """

    problem: Problem
    block: int
    build: Callable[[System], Stepper]
    y0: Tree
    start: Tree
    guard: bool = False
    horizon: int | None = None
    cut: Callable[[Step], Step] | None = None
    origin: Callable[[Step], Step] | None = None
    settle: Function | None = None
    row: Callable[[State], Tree] | None = None
    tape: Callable[[int], Tape] = lambda steps: Tape()


def run_of(problem: Problem, block: int) -> Run:
    """Return the plain run of a problem."""
    # Traced knobs could not be refused, so a run with one out of range fails at its start.
    # The slack lets a difference quotient straddle order 1.
    order = system_of(problem, 1).order if problem.features else jnp.asarray(problem.order)
    valid = problem.scheme.allows(order, slack=1e-3).all() & (problem.dt > 0)
    valid &= are_usable(problem) if problem.features else True
    y0 = jnp.where(valid, jnp.asarray(problem.y0).astype(problem.dtype), jnp.nan)
    block = min(block, LONGEST_BLOCK) if problem.model.language.delays else block
    block = POINTS_AT_ONCE if problem.scheme.adapts else block
    run = Run(problem, block, problem.scheme.build, y0, y0)
    if not problem.features:
        return run
    start, y0 = beginning(problem, y0)
    run = run._replace(y0=y0, start=start, row=lambda state: state.extra.row)
    return stepped_by(run, problem.scheme.build)


def stepped_by(run: Run, build: Build) -> Run:
    """Return a plain run with a transform of its scheme, around which go the problem's features."""
    problem = run.problem
    if not problem.features:
        return run._replace(build=build)
    own = problem, run.block, run.y0
    return run._replace(build=enriched(build, *own), tape=functools.partial(tape_of, *own))


def narrowed(run: Run, width: int = 0) -> Run:
    """Return the run of whose rows observers see so many columns; by default, the states."""
    width = width or len(run.problem.model.states)
    return run._replace(y0=run.y0[:width]) if width < len(run.y0) else run
