"""A run to a tolerance, seen at chosen times or along its grid."""

import functools
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxfrac._common.errors import InputError
from jaxfrac._common.limits import check_output
from jaxfrac._common.types import Function, Rows, Scalar, States, Step, Tree
from jaxfrac.features.events.schedule import (
    ByEvent,
    Chosen,
    after_pulses,
    due_after,
    multiplicities,
)
from jaxfrac.features.inputs import within_inputs
from jaxfrac.integrate.collocation.error_estimates import Bounds
from jaxfrac.integrate.collocation.pulses import Pulses, tie
from jaxfrac.integrate.collocation.sensitivities import SlopeSolver
from jaxfrac.integrate.collocation.solver import Given, Now, Plan, Solver, Times, read_system
from jaxfrac.integrate.enriched import beginning
from jaxfrac.integrate.run import POINTS_AT_ONCE, Run, narrowed
from jaxfrac.integrate.segment import Columns
from jaxfrac.integrate.status import Status
from jaxfrac.problem import Problem, altered, system_of
from jaxfrac.schemes.collocation import Collocation
from jaxfrac.tracing.jaxprs import opened


class Ending(NamedTuple):
    """The time that a run to a tolerance reached, its `Status`, and the steps that it took."""

    time: Scalar
    status: Step
    steps: Step

    @classmethod
    def of(cls, now: Now) -> "Ending":
        return cls(now.clock.time, now.tally.status, now.tally.steps)

    def reported(self, run: Run) -> tuple[Step, Step, Step]:
        """Return the first point of the grid that it did not reach or −1, the status and steps."""
        passed = jnp.floor(lax.stop_gradient((self.time - run.problem.t0) / run.problem.dt))
        failed_at = jnp.where(self.status != int(Status.BAD_START), passed + 1, 0).astype(jnp.int32)
        return jnp.where(self.status == 0, -1, failed_at), self.status, self.steps


def _widest(run: Run) -> Problem:
    return altered(run.problem, dtype=jnp.asarray(run.problem.t0).dtype)


def solver_arguments(run: Run, end: Scalar) -> tuple[Plan, Given, Bounds]:
    """Return them in the widest precision that there is, whatever the problem's."""
    problem, pulses = _widest(run), None
    system, events = system_of(problem, 1), problem.model.language.events
    y0 = jnp.where(jnp.isfinite(run.y0[: len(problem.y0)]), problem.y0, jnp.nan)
    y0 = jnp.where(within_inputs(problem, end - problem.t0), y0, jnp.nan)
    y0 = beginning(problem, y0)[0] if problem.features else y0
    pieces, given, bounds = read_system(system, y0, problem.tolerance, end)
    if events:
        due, first = opened(functools.partial(due_after, problem), system.t0)

        def after(chosen: Chosen, due: ByEvent, t: Scalar, y: States) -> States:
            return after_pulses(system, chosen * multiplicities(problem, due), t, y)

        every = jnp.ones(len(events), bool), jnp.full(len(events), system.t0)
        applied, second = opened(after, *every, system.t0, y0)
        pulses, given = Pulses(due, applied), given._replace(more=(first, second))
    scheme = cast(Collocation, problem.scheme)
    return Plan(pieces, pulses, scheme.max_steps, scheme.max_step), given, bounds


def _shown(run: Run, times: Times, rows: Rows) -> Rows:
    """Return the run's own rows, given the solver's. Pulses show if they are within a step dt."""
    problem = _widest(run)
    if not problem.features:
        return rows.astype(run.y0.dtype)
    system, events = system_of(problem, 1), len(problem.model.language.events)
    count = len(system.dy0)

    def row(t: Scalar, own: Array) -> Array:
        sound = jnp.isfinite(own).all()
        own = jnp.where(sound, own, lax.stop_gradient(jnp.resize(run.start, own.shape)))
        values = system.row(t, own[:count])
        if events and len(run.y0) > len(values):
            at, (before, after) = own[count], own[count + 1 :].reshape(2, -1)
            fired = (at > t - problem.dt + tie(t)) & (before != after).any()
            share, counts = jnp.clip(1 - (t - at) / problem.dt, 0, 1), jnp.full(events, fired)
            sides = system.row(at, before), system.row(at, after)
            values = Columns.at_one_time(values, *sides, counts, share, problem.room.firings).row
        return jnp.where(sound, values[: len(run.y0)], jnp.nan)

    return jax.vmap(row)(times, rows).astype(run.y0.dtype)


def sampled(run: Run, times: Times) -> tuple[Rows, Step, Step, Step]:
    """Return a run to a tolerance at rising times, its failure, its status and its steps."""
    rows, ending = _solved(*solver_arguments(run, times[-1]), times)
    return _shown(
        narrowed(run, len(run.problem.model.language.places)), times, rows
    ), *ending.reported(run)


def watched(run: Run, first: int, last: int | Step, seen: Tree, see: Function) -> tuple[Tree, ...]:
    """Show an observer the points of the grid. Return what it saw, and the run's `Ending`."""
    t0, dt, unseen = run.problem.t0, run.problem.dt, max(first - 1, 0)
    solver = Solver(*solver_arguments(run, t0 + last * dt))

    def block(state: tuple[Now, Tree], done: Step) -> tuple[tuple[Now, Tree], None]:
        steps = done + jnp.arange(1, run.block + 1, dtype=jnp.int32)
        now, rows = solver.reach(state[0], t0 + steps * dt)
        return (now, see(state[1], steps, _shown(run, t0 + steps * dt, rows))), None

    starts = jnp.int32(unseen) + run.block * lax.iota(
        jnp.int32, -((unseen - int(last)) // run.block)
    )
    now, seen = lax.scan(block, (solver.start(), seen), starts)[0]
    return seen, *Ending.of(now).reported(run)


def _followed(solver: Solver, times: Times) -> tuple[Array, Ending]:
    count = -(-len(times) // POINTS_AT_ONCE)
    size = -(-len(times) // count)
    blocks = jnp.pad(times, (0, count * size - len(times)), "edge").reshape(count, size)
    now, rows = lax.scan(solver.reach, solver.start(), blocks)
    rows = jnp.moveaxis(rows, 0, -3)
    return rows.reshape(*rows.shape[:-3], -1, rows.shape[-1])[..., : len(times), :], Ending.of(now)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solved(plan: Plan, given: Given, bounds: Bounds, times: Times) -> tuple[Rows, Ending]:
    return _followed(Solver(plan, given, bounds), times)


def _solved_jvp(plan: Plan, primals: Tree, tangents: Tree) -> tuple[Tree, Tree]:
    """Reverse mode cannot follow a loop of unknown length, but it can transpose its Jacobian."""
    jumps = len(plan.pieces.of_state) or plan.pulses
    given, bounds, times = _first_order(primals) if jumps else primals
    changes = jax.tree.leaves(tangents[0])
    moving = [i for i, x in enumerate(changes) if not isinstance(x, SymbolicZero)]
    solver = SlopeSolver(plan, given, bounds, moving)
    size = 24 * len(times) * len(given.y0) * (2 + solver.count)
    check_output(size, "Save fewer times, or differentiate in fewer numbers")
    rows, ending = _followed(solver, times)
    # A failure stays out of a gradient, whose cotangent may be NaN there as well.
    failed = jnp.isnan(rows[0])
    slopes = jnp.where(failed, 0, rows[1:])
    change = jnp.zeros_like(rows[0])
    if moving:
        flat = jnp.concatenate([jnp.ravel(changes[i]) for i in moving])
        change = jnp.tensordot(flat, slopes[1:], 1, precision="highest")
    if not isinstance(tangents[2], SymbolicZero):
        change += tangents[2][:, None] * slopes[0]
    still = jax.tree.map(lambda x: SymbolicZero(jax.typeof(x).to_tangent_aval()), ending)
    return (rows[0], ending), (jnp.where(failed, 0, change), still)


_solved.defjvp(_solved_jvp, symbolic_zeros=True)


@jax.custom_jvp
def _first_order(values: Tree) -> Tree:
    return values


@_first_order.defjvp
def _first_order_jvp(primals: Tree, tangents: Tree) -> Tree:
    raise InputError(
        "with a tolerance, a model that has a switch or a pulse has first derivatives only."
    )
