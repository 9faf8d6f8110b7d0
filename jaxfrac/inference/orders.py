"""The orders that a fit can move, and the fit with all of them at 1."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float
from scipy.linalg import qr

from jaxfrac.inference.losses import Squared
from jaxfrac.inference.predictions import Predictor
from jaxfrac.inference.search import Point, search
from jaxfrac.inference.unknowns import Places, Vector
from jaxfrac.observers.predictions import Observed
from jaxfrac.problem import Knob, Problem, altered
from jaxfrac.problem.systems import order_at

Orders = Float[np.ndarray, "member order"]
Jacobians = Float[np.ndarray, "member order unknown"]

_TIMES = 17  # at which a variable order is looked at
_PROBES = 8  # places at which to see what the orders depend on
_DIFFERENCE = 1e-5  # The step of central differences, near the cube root of the rounding error.
_INDEPENDENT = 1e-7  # A smaller singular value, as a share of the largest, is their error.
_AT_ONE = 1e-6  # An order this near 1 is 1, also in single precision.
_NEWTON_STEPS = 40


class FreeOrders:
    """The orders that depend on the unknowns: free knobs, and formulas of free parameters.

    Attributes:
        count: How many independent conditions it takes to make them all 1. It is 0 without any.
        involved: The unknowns on which they depend.
    """

    def __init__(self, predictor: Predictor) -> None:
        self.predictor, self.unknowns = predictor, predictor.unknowns
        problem = predictor.problem
        replaced = {knob.state for knob in self.unknowns.fixed if knob.is_order}
        with_formula = [x for x, _ in problem.formulas.order if not replaced & {x, ""}]
        self._states = [problem.model.states.index(x) for x in with_formula]
        count = _TIMES if any(feature.varies_order for feature in problem.features) else 1
        self._times = np.linspace(problem.t0, predictor.cells.t.max(), count)
        self._formulas = jax.jit(jax.vmap(self._of_parameters))
        probes = np.random.default_rng(0).random((_PROBES, len(self.unknowns.names)))
        jacobians = self._jacobians(probes)
        self._free = jacobians.any(axis=(0, 2))
        self.involved = np.asarray(jacobians.any(axis=(0, 1)))
        self.count = max(len(_row_space(x)) for x in jacobians)

    def _of_parameters(self, knobs: dict[str, Array]) -> Array:
        problem = self.predictor.problem
        problem = altered(problem, params=dict(problem.params) | knobs)
        return jax.vmap(lambda t: order_at(problem, t))(jnp.asarray(self._times))

    def _all(self, places: Places) -> Orders:
        """Return the free knobs that are orders, then the formulas by experiment and time."""
        orders = [self.unknowns.values(places)[:, self.unknowns.is_order]]
        knobs: dict[Knob, np.ndarray] = self.unknowns.by_experiment(places)
        params = {str(knob): x.ravel() for knob, x in knobs.items() if knob.field == "params"}
        if self._states and params:
            formulas = np.asarray(self._formulas(params), float)[..., self._states]
            orders.append(formulas.reshape(len(places), -1))
        return np.hstack(orders)

    def _jacobians(self, places: Places) -> Jacobians:
        shifts = _DIFFERENCE * np.eye(places.shape[1])
        above, below = (
            self._all((places[:, None] + x).reshape(-1, len(shifts))) for x in (shifts, -shifts)
        )
        with np.errstate(invalid="ignore"):
            slopes = np.nan_to_num((above - below) / (2 * _DIFFERENCE), posinf=0, neginf=0)
        return slopes.reshape(*places.shape, above.shape[1]).swapaxes(1, 2)

    def departures(self, places: Places) -> Orders:
        """Return each free order, less 1."""
        return self._all(places)[:, self._free] - 1

    def jacobians(self, places: Places) -> Jacobians:
        """Return the derivatives of the free orders in the places."""
        return self._jacobians(places)[:, self._free]

    def directions(self, places: Vector, root: np.ndarray) -> np.ndarray:
        """Return orthonormal rows that span the orders' gradients, in the basis `root`."""
        return _row_space(self.jacobians(places[None])[0] @ root)

    def at_one(self, places: Places, moved: Bool[np.ndarray, " unknown"]) -> Places:
        """Move some unknowns until each free order is 1, by Gauss–Newton, or else return NaN."""
        places = places.copy()
        with np.errstate(all="ignore"):
            for _ in range(_NEWTON_STEPS):
                departures = np.nan_to_num(self.departures(places), posinf=0, neginf=0)
                if np.abs(departures).max() < 1e-14:
                    break
                inverses = np.linalg.pinv(self.jacobians(places)[..., moved], _INDEPENDENT)
                steps = (inverses @ departures[..., None])[..., 0]
                places[:, moved] -= steps / np.maximum(4 * np.abs(steps).max(axis=1), 1)[:, None]
            reached = np.abs(self.departures(places)).max(axis=1) < _AT_ONE
        return np.where(reached[:, None], places, np.nan)

    def fit_at_one(self, loss: Squared, starts: Places) -> Point | None:
        """Return the best fit with each free order at 1, or None if no values make them so.

        Some unknowns, the pivots, are set by that condition, and may leave their bounds for it.
        """
        solutions = self.at_one(starts, self.involved)
        solutions = solutions[np.isfinite(solutions).all(axis=1)]
        if not len(solutions):
            return None
        beyond_bounds = np.abs(solutions - solutions.clip(0, 1)).sum(axis=1)
        solution = solutions[np.argmin(beyond_bounds.round(9))]
        conditions = _row_space(self.jacobians(solution[None])[0])
        pivots = self.involved.copy()
        if 0 < len(conditions) < self.involved.sum():
            pivots[:] = False
            pivots[qr(conditions, pivoting=True)[2][: len(conditions)]] = True
        starts = np.where(pivots, solution, starts)
        if (pivots == self.involved).all():
            places, costs, _ = search(self.predictor, loss, starts, held=pivots)
            return Point(places[0], float(costs[0]))
        constrained = _AtOrderOne(self, pivots)
        places, costs, _ = search(constrained, loss, starts, held=pivots)
        return Point(constrained.completed(places[:1])[0], float(costs[0]))


class _AtOrderOne(Predictor):
    """Predictions in which the pivots follow the other unknowns, so that the orders stay at 1."""

    def __init__(self, orders: FreeOrders, pivots: Bool[np.ndarray, " unknown"]) -> None:
        vars(self).update(vars(orders.predictor))
        self._orders, self._pivots = orders, pivots

    def completed(self, places: Places) -> Places:
        return self._orders.at_one(places, self._pivots)

    def _run(self, problem: Problem, places: Places, settings: Observed) -> list[np.ndarray]:
        completed = self.completed(places)
        return super()._run(problem, np.where(np.isnan(completed), places, completed), settings)

    def __call__(self, places: Places) -> tuple[np.ndarray, np.ndarray]:
        completed = self.completed(places)
        lost = np.isnan(completed).any(axis=1, keepdims=True)
        completed = np.where(lost, places, completed)
        fitted, slopes = self._orders.predictor(completed)
        jacobians = self._orders.jacobians(completed)
        # The implicit function theorem gives the pivots' derivatives in the other unknowns.
        following = -np.linalg.pinv(jacobians[..., self._pivots], _INDEPENDENT) @ jacobians
        with np.errstate(all="ignore"):
            return np.where(lost, np.nan, fitted), slopes + slopes[..., self._pivots] @ following


def _row_space(matrix: np.ndarray) -> np.ndarray:
    """Return orthonormal rows that span those of the matrix."""
    if not matrix.any():
        return matrix[:0]
    _, sizes, rows = np.linalg.svd(matrix, full_matrices=False)
    return rows[sizes > _INDEPENDENT * sizes[0]]
