"""The equilibrium at which the infected states are 0, and how it moves with a parameter."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxfrac.analysis import criteria
from jaxfrac.analysis.roots import Equation, Flags, Matrices, Points, times
from jaxfrac.analysis.search import nearest_roots
from jaxfrac.analysis.totals import Weights, echelon
from jaxfrac.batch import Members
from jaxfrac.problem import Knob, Problem

_SHIFT = 1e-5


class DiseaseFree(NamedTuple):
    """The equation of some members without the disease, and their orders."""

    equation: Equation
    order: Points

    @classmethod
    def of(
        cls, problem: Problem, part: Members, infected: Bool[np.ndarray, " state"]
    ) -> "DiseaseFree":
        """Set the infected to 0. Their part of a total is shared out among its other states."""
        whole, equation = Equation.of(problem, part), Equation.of(problem, part, infected)
        y0 = whole.y0 * ~infected
        if whole.totals.size:
            shares = (np.abs(y0) + 1e-9 * np.abs(whole.y0).max(axis=1, keepdims=True)) * ~infected
            roots = np.sqrt(shares)[:, None]
            spread = np.linalg.pinv(whole.totals * roots) * roots.swapaxes(1, 2)
            for _ in range(2):  # A state at 0 gets a share only if its total has no other.
                added = (spread @ whole.totals @ (whole.y0 - y0)[..., None])[..., 0]
                small = np.abs(added) < 1e-5 * np.abs(added).max(axis=1, keepdims=True)
                y0 = y0 + np.where(small & (y0 == 0), 0, added)
        return cls(equation._replace(y0=y0), part.table(problem, "order"))

    def rows(self, rows: np.ndarray) -> "DiseaseFree":
        return DiseaseFree(self.equation.rows(rows), self.order[rows % len(self.order)])

    def is_unstable(self, y: Points) -> Flags:
        equation = _without_strangers(self.equation, y)._replace(order=self.order)
        return criteria.growth(equation, y, criteria.spectrum(equation, y)).modes > 0

    def nearest(self) -> Points:
        """Return the root nearest to y0. One that is negative or unstable comes last."""
        equation, y0 = self.equation, self.equation.y0
        y = nearest_roots(equation, y0)
        if (rows := np.flatnonzero((y < 0).any(axis=1) | self.is_unstable(y))).size:
            least = self.order.min()

            def fits(equation: Equation, y: Points) -> Flags:  # a quick test, for many candidates
                sides = criteria.spectrum(_without_strangers(equation, y), y).sides(least)
                return (y.min(axis=1) >= 0) & (sides.max(axis=1) <= 0)

            better = nearest_roots(equation.rows(rows), equation.rows(rows).y0, fits)
            y[rows] = np.where(np.isnan(better), y[rows], better)
        return y

    def shifts(self, y: Points, slopes: Matrices, knobs: list[Knob]) -> Matrices:
        """Return dy/d log(knob) for each knob, given that of f."""
        equation, infected = self.equation, self.equation.absent[0]
        jacobian, slopes = equation(y)[1], np.where(infected[:, None], 0, slopes)
        if equation.totals.size:
            own = echelon(equation.weights(y), times(jacobian, y))[1]
            values = {
                x: np.full(len(y), equation.problem.knobs[x])
                for x in knobs
                if not np.ndim(equation.problem.knobs[x])
            }
            every = Members({**values, **equation.knobs}, paired=True)  # so that one kernel serves
            drift = np.dstack([self._drift(y, own, every, knob) for knob in knobs])
            replaced = own.sum(axis=1)[..., None] > 0
            jacobian = np.where(replaced, equation.in_rows(y, own)[1], jacobian)
            slopes = np.where(replaced, drift, slopes)
        regular = np.isfinite(np.linalg.slogdet(np.nan_to_num(jacobian))[1])[:, None, None]
        found = -np.linalg.solve(np.where(regular, jacobian, np.eye(y.shape[1])), slopes)
        return np.where(regular | (slopes == 0).all(axis=1, keepdims=True), found, np.nan)

    def _drift(self, y: Points, own: Weights, part: Members, knob: Knob) -> Points:
        """Return how a knob moves the totals, through y0 or their weights. Few knobs do."""
        problem, infected = self.equation.problem, self.equation.absent[0]

        def difference(rows: np.ndarray) -> Points:
            knobs, found = part.at(rows), []
            for factor in (1 + _SHIFT, 1 - _SHIFT):
                moved = Members({**knobs, knob: factor * knobs[knob]}, paired=True)
                beside = DiseaseFree.of(problem, moved, infected)
                if beside.equation.totals.shape[1] != own.shape[1]:  # as if births equal deaths
                    return 0 * y[rows]
                found.append(beside.equation.in_rows(y[rows], own[rows])[0])
            change = found[0] - found[1]
            return np.where(np.abs(change) > 1e-13 * np.abs(y[rows]), change, 0) / (2 * _SHIFT)

        some = np.unique(np.linspace(0, len(y) - 1, 5).astype(int))
        moves = knob in part.knobs and difference(some).any()
        return difference(np.arange(len(y))) if moves else np.zeros(y.shape)


def _without_strangers(equation: Equation, y: Points) -> Equation:
    """Hold at 0 each species that is absent from the start, since it cannot invade."""
    others = equation(y)[1] * (1 - np.eye(y.shape[1]))
    never = (equation.y0 == 0) & (y == 0) & (others == 0).all(axis=2)
    never &= ~equation.weights(y).any(axis=1)
    return equation._replace(absent=equation.absent | never)
