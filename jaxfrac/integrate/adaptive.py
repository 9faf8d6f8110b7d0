"""The integrator that chooses its own steps, to a tolerance."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxfrac._common.errors import InputError
from jaxfrac._common.limits import check_output
from jaxfrac._common.types import Rows, Scalar, Step, Tree, Truth
from jaxfrac.integrate.collocation.arguments import solver_arguments, widest
from jaxfrac.integrate.collocation.error_estimates import Bounds
from jaxfrac.integrate.collocation.past import is_present
from jaxfrac.integrate.collocation.pulses import tie
from jaxfrac.integrate.collocation.sensitivities import SensitivitySolver, has_moving_stops
from jaxfrac.integrate.collocation.solver import Given, Now, Plan, Solver, Times
from jaxfrac.integrate.observer import Observer
from jaxfrac.integrate.result import Result
from jaxfrac.integrate.run import Integrator, Run
from jaxfrac.integrate.segment import Jumps, Segment
from jaxfrac.integrate.status import Status
from jaxfrac.problem import system_of
from jaxfrac.problem.feature import altering
from jaxfrac.schemes.base import Recalled

POINTS_AT_ONCE = 128  # Members with steps of their own wait for each other after so many points.


class _Carry(NamedTuple):
    """The solver, the observer's state, and the last point of the grid that it has seen."""

    now: Now
    seen: Tree
    done: Step


class AdaptiveIntegrator(Integrator):
    """Steps by Radau collocation. Observers see its dense output, at points that are dt apart."""

    has_dense_output = True
    reports_status = True

    def __init__(self, run: Run, observer: Observer) -> None:
        super().__init__(run, observer)
        end = run.problem.t0 + observer.last * run.problem.dt
        self.solver = Solver(*solver_arguments(run, end))
        self.transient = max(observer.first - 1, 0)

    @classmethod
    def block_length(cls, wanted: int) -> int:
        return POINTS_AT_ONCE

    @classmethod
    def dense_output(cls, run: Run, times: Times, log_room: int = 0) -> Result:
        rows, jump_times, ending = _solved(*solver_arguments(run, times[-1], log_room), times)
        values, log = _shown(run.showing(run.layout.width), times, rows), None
        if ending.firings is not None:
            listed = jnp.arange(log_room)[:, None] < ending.firings
            endless = ending.fired_last & (ending.status == int(Status.ENDLESS_EVENT))
            log = jnp.where(listed, jump_times, jnp.nan), ending.firings, endless
        return ending.result(run, (values, log) if log_room else values)

    def init(self) -> _Carry:
        return _Carry(self.solver.start(), self.observer.start, jnp.int32(self.transient))

    def advance(self, carry: _Carry, blocks: int | Step | None = None) -> _Carry:
        if blocks is None:
            every = -((self.transient - int(self.observer.last)) // self.run.block)
            return lax.scan(lambda now, _: (self._block(now), None), carry, length=every)[0]
        end = jnp.minimum(carry.done + blocks * self.run.block, self.observer.last)
        return lax.while_loop(lambda now: now.done < end, self._block, carry)

    def is_finished(self, carry: _Carry) -> Truth:
        return carry.done >= self.observer.last

    def finalize(self, carry: _Carry) -> Result:
        result = Ending.of(carry.now).result(self.run, None)
        return result.with_value(self.observer.finish(carry.seen, result.failed_at))

    def _block(self, carry: _Carry) -> _Carry:
        run = self.run
        steps = carry.done + jnp.arange(1, run.block + 1, dtype=jnp.int32)
        times = run.problem.t0 + steps * run.problem.dt
        now, rows = self.solver.reach(carry.now, times)
        segment = Segment(steps, _shown(run, times, rows), run.layout)
        return _Carry(now, self.observer.see(carry.seen, segment), carry.done + run.block)


class Ending(NamedTuple):
    """The time that a run to a tolerance reached, its `Status`, and the steps that it took.

    With events, it also has how often each fired, and which did so last.
    """

    time: Scalar
    status: Step
    steps: Step
    firings: Tree = None
    fired_last: Tree = None

    @classmethod
    def of(cls, now: Now) -> "Ending":
        return cls(
            now.clock.time, now.tally.status, now.tally.steps, *(now.log[1:] if now.log else ())
        )

    def result(self, run: Run, value: Tree) -> Result:
        """Return the result, which fails at the first point of the grid that was not reached."""
        passed = jnp.floor(lax.stop_gradient((self.time - run.problem.t0) / run.problem.dt))
        failed_at = jnp.where(self.status != int(Status.BAD_START), passed + 1, 0).astype(jnp.int32)
        return Result(value, jnp.where(self.status == 0, -1, failed_at), self.status, self.steps)


def _shown(run: Run, times: Times, rows: Rows) -> Rows:
    """Return the run's own rows, given the solver's. A jump shows if it is within a step dt."""
    problem, dtype = widest(run), run.first_row.dtype
    if not altering(problem):
        return rows.astype(dtype)
    system, sources = system_of(problem, 1), run.layout.jump_sources
    count, delays = len(system.dy0), len(problem.model.language.sources)

    def row(t: Scalar, own: Array) -> Array:
        sound = jnp.isfinite(own).all()
        own = jnp.where(sound, own, lax.stop_gradient(jnp.resize(run.start, own.shape)))
        own, lagged = jnp.split(own, [len(own) - delays])
        here = (
            dataclasses.replace(system, recalled=lambda t, y: Recalled(lagged))
            if delays
            else system
        )
        values = here.row(t, own[:count])
        if sources:
            at, (before, after) = own[count], own[count + 1 :].reshape(2, -1)
            jumped = (at > t - problem.dt + tie(t)) & (before != after).any()
            share, counts = jnp.clip(1 - (t - at) / problem.dt, 0, 1), jnp.full(sources, jumped)
            sides = here.row(at, before), here.row(at, after)
            values = Jumps.at_one_time(values, *sides, counts, share, room=1).row
        return jnp.where(sound, values[: len(run.first_row)], jnp.nan)

    return jax.vmap(row)(times, rows).astype(dtype)


def _followed(solver: Solver, times: Times) -> tuple[Array, Array | None, Ending]:
    count = -(-len(times) // POINTS_AT_ONCE)
    size = -(-len(times) // count)
    blocks = jnp.pad(times, (0, count * size - len(times)), "edge").reshape(count, size)
    now, rows = lax.scan(solver.reach, solver.start(), blocks)
    rows = jnp.moveaxis(rows, 0, -3)
    rows = rows.reshape(*rows.shape[:-3], -1, rows.shape[-1])[..., : len(times), :]
    return rows, now.log.times if now.log else None, Ending.of(now)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solved(plan: Plan, given: Given, bounds: Bounds, times: Times) -> tuple[Rows, Tree, Ending]:
    """Return the solver's rows, any times of events, and its end."""
    rows, log, ending = _followed(Solver(plan, given, bounds), times)
    return rows, None if log is None else log[0], ending


def _solved_jvp(plan: Plan, primals: Tree, tangents: Tree) -> tuple[Tree, Tree]:
    """Reverse mode cannot follow a loop of unknown length, but it can transpose its Jacobian."""
    given, bounds, times = _first_order(primals) if has_moving_stops(plan) else primals
    changes = jax.tree.leaves(tangents[0])
    moving = [i for i, x in enumerate(changes) if not isinstance(x, SymbolicZero)]
    solver = SensitivitySolver.in_leaves(plan, given, bounds, moving)
    size = 24 * len(times) * len(given.y0) * (2 + solver.count)
    check_output(size, "Save fewer times, or differentiate in fewer numbers")
    rows, log, ending = _followed(solver, times)
    # A failure stays out of a gradient, whose cotangent may be NaN there as well.
    failed = jnp.isnan(rows[0])
    slopes = jnp.where(failed, 0, rows[1:])
    if given.delays is not None and not isinstance(tangents[0].delays, SymbolicZero):
        # A delay of 0 reads the present state, which does not say how it would move with the delay.
        slopes = jnp.where(is_present(given.delays, bounds.span).any(), jnp.nan, slopes)
    change, of_log = jnp.zeros_like(rows[0]), None if log is None else jnp.zeros_like(log[0])
    if moving:
        flat = jnp.concatenate([jnp.ravel(changes[i]) for i in moving])
        change = jnp.tensordot(flat, slopes[1:], 1, precision="highest")
        if log is not None:
            of_log = jnp.tensordot(flat, log[1:], 1, precision="highest")
    if not isinstance(tangents[2], SymbolicZero):
        change += tangents[2][:, None] * slopes[0]
    still = jax.tree.map(lambda x: SymbolicZero(jax.typeof(x).to_tangent_aval()), ending)
    found = rows[0], None if log is None else log[0], ending
    return found, (jnp.where(failed, 0, change), of_log, still)


_solved.defjvp(_solved_jvp, symbolic_zeros=True)


@jax.custom_jvp
def _first_order(values: Tree) -> Tree:
    return values


@_first_order.defjvp
def _first_order_jvp(primals: Tree, tangents: Tree) -> Tree:
    raise InputError(
        "with a tolerance, a switch, an event or a delay allows first derivatives only."
    )
