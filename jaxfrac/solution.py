"""`solve`, and the solution that it returns."""

import enum
import functools
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfrac.driver import Saves, record
from jaxfrac.errors import unknown, whole_number
from jaxfrac.limits import check_output
from jaxfrac.loops import tuned
from jaxfrac.problem import Problem, checked
from jaxfrac.values import is_traced, is_transformed


class Status(enum.IntEnum):
    """How a run ended. As text, it says what to try."""

    OK = 0
    DIVERGED = 1
    NEWTON_FAILED = 2
    BAD_START = 3

    def __str__(self) -> str:
        return (
            "ok",
            "diverged: a value became infinite or NaN. Try a smaller dt or an implicit scheme.",
            "Newton's method found no next step. Try a smaller dt; the solution may blow up.",
            "not started: a traced y0, order or dt is outside the scheme's range.",
        )[self]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """One run: `t`, `y` (time, state), and `solution["x"]` for the state x.

    `failed_at` is the first step whose values are not finite, or −1. Values from there on are NaN.
    """

    t: Array
    y: Array
    failed_at: Array
    problem: Problem
    save_every: int = field(metadata={"static": True})

    @property
    def ok(self) -> Array:
        """Whether the run reached its end."""
        return self.failed_at < 0

    @property
    def status(self) -> Any:
        """A `Status`; when traced or batched, an array of their codes."""
        failure = Status.NEWTON_FAILED if self.problem.scheme.implicit else Status.DIVERGED
        code = jnp.select([self.ok, self.failed_at == 0], [0, int(Status.BAD_START)], int(failure))
        return code if is_traced(code) or code.ndim else Status(int(code))

    def __getitem__(self, state: str) -> Array:
        states = self.problem.model.states
        if state not in states:
            raise unknown(state, "a state", states)
        return self.y[..., states.index(state)]

    def __repr__(self) -> str:
        if not isinstance(self.y, Array) or is_traced(self.y) or self.y.ndim != 2:
            return f"Solution(y={self.y!r})"
        import pandas as pd  # Slow to import.

        ending = "ok" if self.ok else f"at step {self.failed_at}, {self.status!s}"
        rows = np.column_stack([self.t, self.y])
        table = pd.DataFrame(rows, columns=["t", *self.problem.model.states])
        shown = table.to_string(index=False, max_rows=8, max_cols=9)
        return f"Solution of {len(rows):,} points: {ending}\n{shown}"


def saves_for(problem: Problem, save_every: Any) -> Saves:
    """Return the steps that a whole run saves."""
    steps = problem._steps_to_run()
    return Saves(0, min(whole_number("save_every", save_every, 1), steps), steps)


def solvable(problem: Problem, save_every: Any) -> Saves:
    """Return the steps that `solve` saves, if they fit in memory."""
    saves = saves_for(problem, save_every)
    size = 2 * saves.size * (len(problem.model.states) + 1) * problem.dtype.itemsize
    check_output(size, "Raise save_every")
    return saves


@functools.partial(jax.jit, static_argnums=(1, 2))
def _solve(problem: Problem, saves: Saves, tune: bool) -> tuple[Array, Array, Array]:
    run = functools.partial(record, saves=saves, guard=not tune)
    return problem.t0 + saves.steps(jnp) * problem.dt, *(tuned(run) if tune else run)(problem)


def solve(problem: Problem, save_every: int = 1) -> Solution:
    """Run one problem. This works under `jit`, `vmap`, `grad` and `jvp`.

    The first and last points are always saved, and one in `save_every` between them.

    Examples:
        >>> import jaxfrac as jf
        >>> model = jf.Model.from_equations({"y": "-y"})
        >>> solution = solve(jf.Problem(model, y0=[1], order=0.5, dt=0.001, t_end=1))
        >>> print(f"{solution['y'][-1]:.5f}")
        0.42758
    """
    saves = solvable(checked(problem, concrete=False), save_every)
    tune = jax.default_backend() == "cpu" and not is_transformed()
    t, y, failed_at = _solve(problem._without_length(), saves, tune)
    return Solution(t, y, failed_at, problem, saves.every)
