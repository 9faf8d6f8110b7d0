"""Benettin's method for a run to a tolerance.

The tangents are the solver's own derivatives in the start, so they have a say in its steps. They
are orthonormalised after every step, together with their memory and their delayed past.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from jaxfrac._common.types import Scalar, Tree
from jaxfrac.integrate.adaptive import Ending
from jaxfrac.integrate.collocation.arguments import solver_arguments
from jaxfrac.integrate.collocation.error_estimates import Bounds
from jaxfrac.integrate.collocation.past import slot
from jaxfrac.integrate.collocation.sensitivities import SensitivitySolver
from jaxfrac.integrate.collocation.solver import Given, Now, Plan
from jaxfrac.integrate.collocation.step import Clock, Made
from jaxfrac.integrate.result import Result
from jaxfrac.integrate.run import Run
from jaxfrac.solvers.orthonormalisation import Vectors, general_directions, orthonormalised

Logs = Float[Array, " tangent"]
_SAMPLED_STEPS = 8  # of each delay's past, in a tangent's norm
_LEAST_PART = 1e-6  # A smaller part of a tangent has its error measured against this share.
_SETTLED = 0.2  # A step of this share of the longest is far from any singular start.


def adaptive_exponents(run: Run, count: int, marks: Int[Array, " mark"]) -> Result:
    """Do as `exponents` does on a grid. The marks count in dt."""
    times = run.problem.t0 + marks * run.problem.dt
    solver = _TangentSolver(*solver_arguments(run, times[-1]), count, len(run.problem.y0))

    def to_mark(old: _Carry, t: Scalar) -> tuple[_Carry, Logs]:
        new = lax.while_loop(
            lambda x: solver.is_short_of(x.now, t), solver.renormalised_attempt, old
        )
        return new, new.logs + solver.log_lengths_at(new.now, t)

    with jax.default_matmul_precision("highest"):
        start = _Carry(solver.start(), jnp.zeros(count, times.dtype))
        last, totals = lax.scan(to_mark, start, times)
    logs = jnp.diff(totals, axis=0, prepend=0 * totals[:1]).astype(run.problem.dtype)
    return Ending.of(last.now).result(run, (logs, jnp.bool_(False)))


class _Carry(NamedTuple):
    """The run, and the logarithm of each tangent's growth up to the end of its last step."""

    now: Now
    logs: Logs


class _TangentSolver(SensitivitySolver):
    def __init__(self, plan: Plan, given: Given, bounds: Bounds, count: int, states: int) -> None:
        own = general_directions(min(count, states), states, given.y0.dtype)
        directions = np.pad(own, ((0, count - len(own)), (0, len(given.y0) - states)))
        changes = jax.tree.map(lambda _: None, given)._replace(y0=jnp.asarray(directions))
        super().__init__(plan, given, bounds, changes, jnp.full(count, jnp.inf, given.y0.dtype))

    def with_slopes(self, now: Now) -> Now:
        """The past is part of the state, so each tangent starts with a change of that too."""
        now = super().with_slopes(now)
        if not (now.past and (changes := now.past.changes)):
            return now
        curves = np.random.RandomState(0).standard_normal(changes.curves[:, 0].shape)
        curves[self.count :] = 0
        changes = changes._replace(
            curves=changes.curves.at[:, 0].set(curves.astype(now.path.y.dtype))
        )
        return now._replace(past=now.past._replace(changes=changes))

    def free_shift(self, now: Now, made: Made, clock: Clock) -> Array:
        """Take back what switches have shifted the clock by, or a tangent could never fade."""
        return jnp.where(made.clock.h > _SETTLED * now.pace.longest, -(clock.time + clock.rest), 0)

    def is_short_of(self, now: Now, t: Scalar) -> Array:
        return (now.tally.status == 0) & (now.clock.to(jnp.minimum(t, self.bounds.end)) > 0)

    def renormalised_attempt(self, carry: _Carry) -> _Carry:
        now = self.attempt(carry.now)
        path, clock, _ = now.slopes
        vectors = path.y
        if clock:  # Just after a switch, a tangent may be all in the shift of its time.
            speed = jnp.abs(now.path.values[-1]).max() * now.pace.longest ** (
                self.fixed.order.min() - 1
            )
            lateness = jnp.nan_to_num(speed, posinf=0) * (clock.time + clock.rest)
            vectors = jnp.column_stack([vectors, lateness])
        _, mix, lengths = orthonormalised(self._with_past(now, vectors[: self.count]))

        def mixed(array: Array) -> Array:
            return array.at[: self.count].set(jnp.tensordot(mix, array[: self.count], 1))

        path, clock = jax.tree.map(mixed, (path, clock))
        # At order 1 a tangent needs no past, whose rounding would grow as the tangent shrinks.
        memoryless = self.fixed.order == 1
        base, sums = jnp.where(memoryless, path.y, path.base), jnp.where(memoryless, 0, path.sums)
        path, peaks = path._replace(base=base, sums=sums), jnp.abs(path.y) + _LEAST_PART
        past: Tree = now.past and now.past._replace(changes=jax.tree.map(mixed, now.past.changes))
        now = now._replace(slopes=now.slopes._make([path, clock, peaks]), past=past)
        return _Carry(now, carry.logs + jnp.log(jnp.where(lengths == 0, 1, lengths)))

    def log_lengths_at(self, now: Now, t: Scalar) -> Logs:
        """Return the tangents' lengths at a time within the last step, as logarithms."""
        vectors = self.rows(now, t[None])[2:, 0, : len(now.path.y)]
        return jnp.log(orthonormalised(self._with_past(now, vectors))[2])

    def _with_past(self, now: Now, vectors: Vectors) -> Vectors:
        """Append the polynomials of some steps that the delays are still to read."""
        if not (now.past and (changes := now.past.changes)):
            return vectors
        first, last = now.past.cursors, now.past.length - 1
        steps = first + (last - first) * np.arange(_SAMPLED_STEPS)[:, None] // (_SAMPLED_STEPS - 1)
        places = slot(steps, len(now.past.generations))
        curves = [changes.curves[: self.count, ..., k][:, places[:, k]] for k in range(len(first))]
        samples = jnp.concatenate([x.reshape(self.count, -1) for x in curves], axis=1)
        return jnp.concatenate([vectors, samples / _SAMPLED_STEPS**0.5], axis=1)
