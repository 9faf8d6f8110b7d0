"""Equilibria as curves in the space of the states and one knob, and Newton's method onto them."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxfrac.analysis.equilibria.conservation_laws import echelon, largest
from jaxfrac.analysis.equilibria.rest_states import orders_at_rest, start_of
from jaxfrac.analysis.equilibria.roots import (
    Equation,
    Flags,
    Points,
    rate,
    residual,
    times,
    totals_of,
)
from jaxfrac.ensembles import Members
from jaxfrac.ensembles.points import at_points
from jaxfrac.features.hidden_states import integral_terms
from jaxfrac.problem import Knob, Problem
from jaxfrac.problem.views import shifted

Places = Float[np.ndarray, "point state+1"]  # The knob comes last.
Values = Float[np.ndarray, " point"]
_TILE, _ITERATIONS = 128, 6


@dataclasses.dataclass(frozen=True)
class _Local:
    knob: Knob

    def __call__(self, problem: Problem, y: Array) -> tuple[Array, Array, Array]:
        slope = jax.jacfwd(lambda x: rate(shifted(problem, {self.knob: x}), y))(0.0)
        return *residual(problem, y), jnp.nan_to_num(slope)


def _start(problem: Problem, y: Array) -> tuple[Array, Array]:
    return start_of(problem), orders_at_rest(problem)


class Landing(NamedTuple):
    """Where Newton's method ended.

    Attributes:
        tangent: It has the length 1, and points to the side of the plane that the normal does.
        hand: The sign of the Jacobian with the tangent for a last row. It turns at a branch point.
        miss: The length of the last correction.
    """

    x: Places
    tangent: Places
    hand: Values
    miss: Values

    @property
    def ok(self) -> Flags:
        return self.miss < 1e-7


class Curve(NamedTuple):
    """The equilibria over a knob, with a measure of length that suits any units.

    A step counts in proportion to each state and to the knob, down to their `floor`. The knob's
    unit is at most `widest`. Where the totals are `steady`, their weights do not follow the knob.
    """

    base: Equation
    knob: Knob
    steady: bool
    floor: Float[np.ndarray, " state+1"]
    widest: float

    @classmethod
    def of(cls, problem: Problem, knob: Knob, values: Values, floor: float) -> "Curve":
        """Return the curve over these values, at none of which anything special should happen."""
        found = Equation.in_the_long_run(problem, Members({knob: values}, paired=True))
        steady = np.allclose(found.totals, found.totals[0], 1e-12, 0)
        steady &= bool((found.past == found.past[0]).all())
        floors, widest = np.append(found.scale, floor), np.diff(values).max()
        return cls(found.rows(np.arange(1)), knob, steady, floors, widest)

    def at(self, values: Values) -> Equation:
        """Return the equation with a point for each value of the knob."""
        found = self.base._replace(knobs={self.knob: values})
        problem, order = found.problem, found.order
        follows = problem.formulas.y0 or problem.formulas.order or integral_terms(problem)
        if self.knob.field != "params" or follows:
            unused = np.zeros((len(values), len(found.scale)))
            y0, order = at_points(_start, problem, found.knobs, unused, _TILE)
            found = found._replace(y0=y0, order=order)
        if self.steady:
            return found
        totals = totals_of(problem, found.knobs, found.absent)
        if totals.shape[1] != found.totals.shape[1]:  # as where a rate is 0
            totals = found.totals
        return found._replace(totals=totals).at_orders(order)

    def scale(self, x: Places) -> Places:
        sizes = np.abs(x) + self.floor
        sizes[..., -1] = np.minimum(sizes[..., -1], self.widest)
        return sizes

    def length(self, x: Places, step: Places) -> Values:
        return np.linalg.norm(step / self.scale(x), axis=-1)

    def linearised(self, x: Places) -> tuple[Points, Float[np.ndarray, "point state state+1"]]:
        """Return the residual and its Jacobian. Each total takes the place of one equation."""
        y, values = x[:, :-1], x[:, -1]
        local = _Local(self.knob), self.base.problem, {self.knob: values}
        f, jacobian, slope = at_points(*local, y, _TILE)
        if not self.base.totals.size:
            return f, np.dstack([jacobian, slope])
        equation, shift = self.at(values), 1e-7 * self.scale(x)[:, -1]
        own = echelon(equation.weights(y), times(jacobian, y))[1]
        (excess, weights), beside = equation.in_rows(y, own), self.at(values + shift)
        drift = np.nan_to_num(beside.in_rows(y, own)[0] - excess) / shift[:, None]
        kept = own.sum(axis=1) == 0
        both = np.where(kept[..., None], np.dstack([jacobian, slope]), np.dstack([weights, drift]))
        return np.where(kept, f, excess), both

    def land_at_knob(self, start: Places) -> Landing:
        """Go from each start to a curve, and keep the knob's value."""
        return self.land(start, np.eye(start.shape[1])[[-1] * len(start)])

    @np.errstate(all="ignore")
    def land(self, start: Places, normal: Places) -> Landing:
        """Go from each start to a curve, within the plane across `normal`."""
        x, scale, size = start.copy(), self.scale(start), start.shape[1]
        across = normal / scale / self.length(start, normal)[:, None]
        tangent, hand, moved = np.zeros(x.shape), np.zeros(len(x)), np.full(len(x), np.inf)
        active = np.arange(len(x))
        for _ in range(_ITERATIONS):
            f, jacobian = self.linearised(x[active])
            jacobian = jacobian * scale[active, None]
            rows = largest(jacobian, 2)
            matrix = np.hstack([jacobian / rows, across[active, None]])
            right = np.zeros((len(active), size, 2))
            right[:, :-1, 0], right[:, -1, 1] = -f / rows[..., 0], 1
            hand[active], log = np.linalg.slogdet(matrix)
            sound = np.isfinite(log) & np.isfinite(f).all(axis=1)
            matrix[~sound] = np.eye(size)
            found = np.linalg.solve(matrix, right)
            # A state that is 0 along the whole curve must be so exactly.
            found[(x[active, :, None] == 0) & (np.abs(found) < 1e-10 * largest(found, 1))] = 0
            found[np.abs(across[active, -1]) == 1, -1, 0] = 0
            moved[active] = np.where(sound, np.linalg.norm(found[..., 0], axis=1), np.inf)
            tangent[active] = found[..., 1] * scale[active]
            going = moved[active] < 1
            x[active[going]] += (found[..., 0] * scale[active])[going]
            active = active[going & (moved[active] > 1e-10)]
            if not active.size:
                break
        return Landing(x, tangent / self.length(x, tangent)[:, None], hand, moved)
