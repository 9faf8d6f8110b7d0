"""R0 as the spectral radius of FV⁻¹, after van den Driessche and Watmough (2002).

F is the Jacobian of the new infections in the infected states, and V that of all else which they
lose or gain, with its sign turned. If F v = R0 V v and uᵀF = R0 uᵀV, then any change of the two
matrices changes R0 by uᵀ(dF − R0 dV)v / uᵀV v. `fixed_periods` says what delays do
to the two matrices.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxfrac._common.types import ByMember, Row, States
from jaxfrac.analysis.epidemics import fixed_periods
from jaxfrac.analysis.epidemics.disease_free import DiseaseFree
from jaxfrac.analysis.epidemics.fixed_periods import Periods
from jaxfrac.analysis.equilibria.rest_states import (
    model_row,
    of_row,
    relative_gains,
    start_of,
    start_table,
)
from jaxfrac.analysis.equilibria.roots import (
    Flags,
    Matrices,
    Points,
    one_sided_jacobian,
    rate,
    times,
)
from jaxfrac.ensembles import MemberProgram, Tile
from jaxfrac.ensembles.points import at_points
from jaxfrac.observers.formulas import Formula, bound
from jaxfrac.problem import Knob, Problem
from jaxfrac.problem.views import shifted
from jaxfrac.tracing.safe_derivatives import with_safe_derivative

# What may be wrong with a member. {0} and {1} are states.
FAULTS = {
    "restless": "no disease-free equilibrium was found. Do all states come to rest without the "
    "disease? If the population grows, write the model in shares of it.",
    "imported": "there is no disease-free equilibrium, as {0} changes even where no state is "
    "infected. Is an infected state left out, or does the disease come in from outside?",
    "spontaneous": "there are new infections of {0} even where no state is infected.",
    "steep": "the rate of {0} has no finite slope in {1} at the disease-free equilibrium.",
    "negative": "new infections cannot be negative, but those of {0} fall as {1} rises.",
    "drains": "outside of `new`, one infected state can only feed another, but {1} drains {0}. "
    "Does `new` hold a term that the equation of {0} lacks, or that a delayed term takes away?",
    "stays": "without new infections the infected must die out, but {0} does not. Is a new "
    "infection left out of `new`, or is there no way out of {0}?",
    "unstable": "the disease-free equilibrium is unstable even without the disease.",
    "orders": "the population is closed and the orders are unequal, so no run from y0 ends free of "
    "the disease: the states of the least order return to their sum at the start. Give the states "
    "one order, or start those that should end at 0 from 0.",
    "unclear": "a delayed term takes from {0} what is neither a share of the earlier new "
    "infections nor a plain rate. Does `new` hold just the inflow that this term repeats?",
    "overdrawn": "the delayed outflow of {0} takes away all that has come in, or more, although "
    "some have left in the meantime. Is a factor for survival missing, such as exp(-mu*tau)?",
    "memory": "the only way out of {0} is a delayed copy of its inflow. That is a fixed period at "
    "order 1 alone. At this order {0} does not count those who came in, and there is no threshold.",
    "oscillates": "the delayed terms make the infected states swing with a growing amplitude, so "
    "no count of new cases decides whether the disease dies out. jf.stability tests that.",
}
# Checkpoints hold a fault's place in that table, so the order of precedence is given apart.
_PRECEDENCE = (
    "orders", "restless", "imported", "spontaneous", "steep", "negative", "unclear", "memory",
    "overdrawn", "drains", "stays", "unstable", "oscillates",
)  # fmt: skip


@dataclasses.dataclass(frozen=True)
class Split:
    """The new infections of each state, or None; which states are infected; and the knobs."""

    new: tuple[Formula | None, ...]
    infected: tuple[bool, ...]
    knobs: tuple[Knob, ...]

    def infections(self, problem: Problem, y: States) -> States:
        """Return the new infections, weighted as the rates are. R0 does not depend on that."""
        row, gains = model_row(problem, y), relative_gains(problem)
        found = [bound(problem, x)(problem.t0, row)[0] if x else 0 for x in self.new]
        return jnp.array(found, y.dtype) * (1 if gains is None else gains)

    def of_row(self, problem: Problem, row: Row) -> tuple[States, States]:
        """Return the new infections and the rest of f, given the states and each delayed one."""
        new = self.infections(problem, row)
        f = of_row(problem, row) - problem.scheme.iterates * row[: len(new)]
        return new, f - new

    def __call__(self, problem: Problem, y: States) -> list[Array]:
        """Return f and the new infections, each with its Jacobian."""
        parts = (lambda y: rate(problem, y)), (lambda y: self.infections(problem, y))
        return [x for part in parts for x in (part(y), one_sided_jacobian(part, y))]


@dataclasses.dataclass(frozen=True)
class _Slopes:
    split: Split

    def __call__(self, problem: Problem, given: Array) -> tuple[Array, Array, Array]:
        """Return the slopes of uᵀ(F − R0 V)v in y and in each log(knob), and f's in those."""
        states, knobs = len(start_of(problem)), self.split.knobs
        vectors, (r0,), periods = jnp.split(given, [3 * states, 3 * states + 1])
        y, left, right = vectors.reshape(3, states)
        inside = jnp.where(y == 0, jnp.finfo(y.dtype).tiny ** 0.4, y)

        def scaled(logs: Array) -> Problem:
            values = {**problem.params, "order": problem.order}
            return shifted(problem, {x: logs[i] * values[x] for i, x in enumerate(knobs)})

        def weighed(y: States, logs: Array) -> Array:
            def both(y: States) -> States:
                own = scaled(logs)
                return (1 - r0) * self.split.infections(own, y) + r0 * rate(own, y)

            if periods.size:
                marks = Periods.unpacked(periods, states)
                new, other = fixed_periods.matrices(self.split.of_row, scaled(logs), y, marks)
                change = (new - r0 * other) @ right
            else:
                change = jax.jvp(both, (y,), (right,))[1]
            return jnp.where(np.array(self.split.infected), left * change, 0).sum()

        still = jnp.zeros(len(knobs))
        by_state, by_knob = jax.jacfwd(with_safe_derivative(weighed), (0, 1))(inside, still)
        return (
            by_state,
            by_knob,
            jax.jacfwd(with_safe_derivative(lambda logs: rate(scaled(logs), y)))(still),
        )


class _Matrices(NamedTuple):
    new: Matrices
    other: Matrices
    fault: Int[np.ndarray, "point 3"]  # its number from 1, and two states
    periods: Periods | None


def _checked(free: DiseaseFree, y: Points, split: Split, unreachable: Flags) -> _Matrices:
    """Return F and V, and the first of the method's conditions that each member breaks."""
    equation, infected = free.equation, np.flatnonzero(split.infected)
    f, jacobian, new, slopes = at_points(split, equation.problem, equation.knobs, y)
    # Beside the equilibrium too, nothing may be infected from nothing.
    beside = (y * np.linspace(1.01, 1.02, y.shape[1]) + 1e-3 * (y == 0)) * ~equation.absent
    moved, _, born, _ = at_points(split, equation.problem, equation.knobs, beside)
    noise = 1e3 * np.finfo(f.dtype).eps
    slack = noise * times(jacobian, y)
    inner = np.ix_(np.arange(len(y)), infected, infected)
    gains, losses = slopes[inner], slopes[inner] - jacobian[inner]
    steep = ~(np.abs(gains) + np.abs(losses) < 1e30)
    gains, losses = np.where(steep, 0, [gains, losses]).astype(float)
    losses[np.abs(losses) < noise * np.abs(gains)] = 0
    negative = gains < -noise * np.abs(jacobian[inner])
    outflows = fixed_periods.with_outflows(split.of_row, free, y)
    if outflows:
        gains, losses = outflows.new, outflows.other
    rates, modes = np.linalg.eig(losses)
    slowest = np.abs(modes[np.arange(len(y)), :, rates.real.argmin(axis=1)])
    stays = rates.real.min(axis=1) <= noise / 100 * np.abs(rates).max(axis=1)
    tests = {
        "orders": unreachable,
        "restless": np.isnan(y).any(axis=1),
        "imported": ((np.abs(f) > slack) | (np.abs(moved) > slack))[:, infected],
        "spontaneous": ((np.abs(new) > slack) | (np.abs(born) > slack))[:, infected],
        "steep": steep,
        "negative": negative,
        "drains": losses * (1 - np.eye(len(infected))) > 0,
        "stays": stays[:, None] & (slowest == slowest.max(axis=1, keepdims=True)),
        "unstable": free.is_unstable(y),
    }
    tests |= outflows.faults if outflows else {}
    fault = np.zeros((len(y), 3), int)
    for name in (name for name in reversed(_PRECEDENCE) if name in tests):
        number, wrong = 1 + [*FAULTS].index(name), tests[name]
        point, *states = np.nonzero(wrong if wrong.ndim == 3 else wrong.reshape(len(y), -1, 1))
        fault[point] = np.c_[np.full(len(point), number), infected[states[0]], infected[states[1]]]
    return _Matrices(gains, losses, fault, outflows.periods if outflows else None)


def _leading(matrices: Matrices) -> tuple[Float[np.ndarray, " point"], Points, Flags]:
    """Return the largest eigenvalue, its vector, and whether no other equals it."""
    values, vectors = np.linalg.eig(matrices)
    rows, best = np.arange(len(values)), values.real.argmax(axis=1)
    top = values[rows, best].real
    simple = (np.abs(values - top[:, None]) <= 1e-10 * top[:, None]).sum(axis=1) == 1
    return top.clip(0), vectors[rows, :, best].real, simple & (top > 0)


@np.errstate(all="ignore")
def reproduction(tile: Tile, program: MemberProgram) -> list[ByMember]:
    """Return R0, its elasticities, the disease-free equilibrium and the fault of each member."""
    split, infected = program.settings, np.array(program.settings.infected)
    free = DiseaseFree.of(tile.problem, tile.members, infected)
    y = free.nearest()
    unreachable = np.zeros(len(y), bool)
    if (ranks := free.ranks(y, start_table(tile.problem, tile.members))) is not None:
        at_one_order, free = y, DiseaseFree.of(tile.problem, tile.members, infected, ranks)
        y = free.nearest()
        unreachable = np.isnan(y).any(axis=1) & ~np.isnan(at_one_order).any(axis=1)
    new, other, fault, periods = _checked(free, y, split, unreachable)
    sound = fault[:, 0] == 0
    other[~sound] = np.eye(infected.sum())
    r0, right, simple = _leading(np.linalg.solve(other, new))
    left = _leading(np.linalg.solve(other.swapaxes(1, 2), new.swapaxes(1, 2)))[1]
    elasticity = np.full((len(y), len(split.knobs)), np.nan)
    if split.knobs and (rows := np.flatnonzero(sound & simple)).size:
        some, spread = free.rows(rows), np.eye(len(infected))[infected]
        given = np.c_[y, left @ spread, right @ spread, r0]
        given = (np.c_[given, periods.packed()] if periods else given)[rows]
        by_state, by_knob, of_f = at_points(
            _Slopes(split), tile.problem, some.equation.knobs, given
        )
        shifts = some.shifts(y[rows], of_f, [*split.knobs])
        change = by_knob + np.where(shifts == 0, 0, by_state[..., None] * shifts).sum(axis=1)
        size = r0 * np.einsum("ni,nij,nj->n", left, other, right)
        elasticity[rows] = change / size[rows, None]
        elasticity[np.abs(elasticity) < 1e-60] = 0  # from taking the slopes just above 0
    return [np.where(sound, r0, np.nan), elasticity, free.shown(y), fault]
