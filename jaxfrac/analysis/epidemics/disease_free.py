"""The equilibrium at which the infected states are 0, and how it moves with a parameter."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxfrac.analysis.equilibria.conservation_laws import Weights, echelon, largest
from jaxfrac.analysis.equilibria.conservation_with_memory import least_orders, totals_at_all_times
from jaxfrac.analysis.equilibria.rest_states import order_table
from jaxfrac.analysis.equilibria.roots import Equation, Flags, Matrices, Points, times
from jaxfrac.analysis.equilibria.search import nearest_roots
from jaxfrac.analysis.stability import criteria
from jaxfrac.analysis.stability.characteristic import linearised
from jaxfrac.analysis.stability.linearisation import Linearisation
from jaxfrac.ensembles import Members
from jaxfrac.problem import Knob, Problem

States = Bool[np.ndarray, " state"]
_SHIFT = 1e-5
_ABOVE_ALL_ORDERS = 2


class DiseaseFree(NamedTuple):
    """The equation of some members without the disease, and their orders.

    States that no equation reads, such as a count of cases, need not rest. They are held too.
    """

    equation: Equation
    order: Points
    infected: States
    hosts: States  # those that feed the disease
    ranked: bool  # whether the equation's orders are ranks, which choose the states of each total

    @classmethod
    def of(
        cls, problem: Problem, part: Members, infected: States, ranks: Points | None = None
    ) -> "DiseaseFree":
        """Return the equation. A total keeps its states of the least `ranks`, or else all."""
        whole = Equation.of(problem, part)
        anywhere = np.tile(whole.scale * np.linspace(0.3, 0.7, len(infected)), (part.size, 1))
        slopes, delayed, _, sources = linearised(whole, anywhere)
        # Delayed slopes count apart, because at rest an outflow may cancel an inflow.
        delayed = np.abs(delayed[:, infected]) @ sources
        unread = (slopes == 0).all(axis=(0, 1)) & (delayed == 0).all(axis=(0, 1)) & ~infected
        hosts = (slopes[:, infected].max(axis=(0, 1)) > 0) | delayed.any(axis=(0, 1))
        equation, totals = Equation.of(problem, part, infected | unread), whole.totals
        if delayed.any() and (slopes[:, infected] == 0).all(axis=2).any():
            totals = totals_at_all_times(whole.problem, whole.knobs, whole.scale)
        people = _of_people(totals, infected, unread)
        y0 = _shared_out(whole.y0, people, infected)
        if ranks is not None:
            y0 = _start_at_ranks(whole, equation, y0, infected, ranks)
            own = np.broadcast_to(equation.totals, (len(ranks), *equation.totals.shape[1:]))
            equation = equation._replace(totals=echelon(own, whole.scale, ranks)[0], order=ranks)
        order = order_table(problem, part)
        return cls(equation._replace(y0=y0), order, infected, hosts, ranks is not None)

    def ranks(self, y: Points, start: Points) -> Points | None:
        """Return the orders by which states keep their totals, or None if that makes no difference.

        A state that begins at 0, and is 0 at the equilibrium `y`, only passes its content on. Its
        order then leaves no trace, so it ranks last.
        """
        if not (self.equation.totals.size and np.ptp(self.order, axis=1).any()):
            return None
        return np.where((y == 0) & (start == 0), _ABOVE_ALL_ORDERS, self.order)

    def rows(self, rows: np.ndarray) -> "DiseaseFree":
        order = self.order[rows % len(self.order)]
        return self._replace(equation=self.equation.rows(rows), order=order)

    def is_unstable(self, y: Points) -> Flags:
        equation = _without_strangers(self.equation, y, self.hosts)._replace(order=self.order)
        return Linearisation(equation, y).growth().modes > 0

    def shown(self, y: Points) -> Points:
        """Return the equilibria with each state that no equation reads at its start."""
        return np.where(self.equation.absent, self.equation.y0, y)

    def nearest(self) -> Points:
        """Return the root nearest to y0. One that is negative or unstable comes last."""
        equation = self.equation._replace(y0=self.equation.y0 * ~self.equation.absent)
        lost = np.isnan(self.equation.y0).any(axis=1, keepdims=True)
        equation = equation._replace(y0=np.nan_to_num(equation.y0))
        y = nearest_roots(equation, equation.y0)
        if (rows := np.flatnonzero((y < 0).any(axis=1) | self.is_unstable(y))).size:
            least = self.order.min()

            def fits(equation: Equation, y: Points) -> Flags:  # a quick test, for many candidates
                sides = criteria.spectrum(_without_strangers(equation, y, self.hosts), y).sides(
                    least
                )
                return (y.min(axis=1) >= 0) & (sides.max(axis=1) <= 0)

            better = nearest_roots(equation.rows(rows), equation.rows(rows).y0, fits)
            y[rows] = np.where(np.isnan(better), y[rows], better)
        return np.where(lost, np.nan, y)

    def shifts(self, y: Points, slopes: Matrices, knobs: list[Knob]) -> Matrices:
        """Return dy/d log(knob) for each knob, given that of f."""
        equation, held = self.equation, self.equation.absent[0]
        jacobian, slopes = equation(y)[1], np.where(held[:, None], 0, slopes)
        if equation.totals.size:
            own = echelon(equation.weights(y), times(jacobian, y))[1]
            values = {
                x: np.full(len(y), equation.problem.knobs[x])
                for x in knobs
                if not np.ndim(equation.problem.knobs[x])
            }
            every = Members({**values, **equation.knobs}, paired=True)  # so that one program serves
            drift = np.dstack([self._drift(y, own, every, knob) for knob in knobs])
            replaced = own.sum(axis=1)[..., None] > 0
            jacobian = np.where(replaced, equation.in_rows(y, own)[1], jacobian)
            slopes = np.where(replaced, drift, slopes)
        regular = np.isfinite(np.linalg.slogdet(np.nan_to_num(jacobian))[1])[:, None, None]
        found = -np.linalg.solve(np.where(regular, jacobian, np.eye(y.shape[1])), slopes)
        return np.where(regular | (slopes == 0).all(axis=1, keepdims=True), found, np.nan)

    def _drift(self, y: Points, own: Weights, part: Members, knob: Knob) -> Points:
        """Return how a knob moves the totals, through y0 or their weights. Few knobs do."""
        problem, infected = self.equation.problem, self.infected

        def difference(rows: np.ndarray) -> Points:
            knobs, found = part.at(rows), []
            ranks = self.equation.rows(rows).order if self.ranked else None
            for factor in (1 + _SHIFT, 1 - _SHIFT):
                moved = Members({**knobs, knob: factor * knobs[knob]}, paired=True)
                beside = DiseaseFree.of(problem, moved, infected, ranks)
                if beside.equation.totals.shape[1] != own.shape[1]:  # as if births equal deaths
                    return 0 * y[rows]
                found.append(beside.equation.in_rows(y[rows], own[rows])[0])
            change = found[0] - found[1]
            return np.where(np.abs(change) > 1e-13 * np.abs(y[rows]), change, 0) / (2 * _SHIFT)

        some = np.unique(np.linspace(0, len(y) - 1, 5).astype(int))
        moves = knob in part.knobs and difference(some).any()
        return difference(np.arange(len(y))) if moves else np.zeros(y.shape)


def _of_people(totals: Weights, infected: States, unread: States) -> Weights:
    """Return the totals without the counters: unread states that no infected one's total needs."""
    for state in np.flatnonzero(unread & totals.any(axis=(0, 1)))[::-1]:
        first = np.take_along_axis(totals, np.abs(totals[..., state, None]).argmax(1)[:, None], 1)
        shares = totals[..., state, None] / largest(first[..., state, None], 1)
        rest = totals - shares * np.sign(first[..., state, None]) * first
        rest = np.where(np.abs(rest) > 1e-10 * np.abs(totals), rest, 0)
        if (rest.any(axis=1) == totals.any(axis=1))[:, infected].all():
            totals = rest
    return totals


def _shared_out(y0: Points, totals: Weights, infected: States) -> Points:
    """Return y0 with the infected moved to the other states of their totals, in proportion."""
    healthy = y0 * ~infected
    if not totals.size:
        return healthy
    # The least change, with each state weighed by its size. One at 0 is a last resort.
    sizes = np.sqrt(np.abs(healthy) + 1e-18 * np.abs(y0).max(axis=1, keepdims=True)) * ~infected
    missing = totals @ (y0 * infected)[..., None]
    added = sizes * (np.linalg.pinv(totals * sizes[:, None]) @ missing)[..., 0]
    return healthy + np.where(np.abs(added) > 1e-12 * largest(added, 1), added, 0)


def _start_at_ranks(
    whole: Equation, healthy: Equation, shared: Points, infected: States, ranks: Points
) -> Points:
    """Return the start without the disease that leads to where a run ends, or NaN if none does.

    Only a total's states of the least order return to their sum at the start. So infected states of
    that order are shared out among healthy ones of that order, and the other infected are lost.
    Where the totals leave the end open, as in an SIR model, the start stays as it was `shared`.
    """
    totals = np.broadcast_to(whole.totals, (len(ranks), *whole.totals.shape[1:]))
    if not totals.size:
        return shared
    totals, unread = echelon(totals, whole.scale, ranks)[0], healthy.absent[0] & ~infected
    sized = totals * whole.scale
    with_counters = np.linalg.matrix_rank(sized / largest(sized, 2) * unread, 1e-13)
    among_read_states = totals.any(axis=2).sum(axis=1) - with_counters
    decided = among_read_states >= healthy.totals.any(axis=2).sum(axis=1)
    people = echelon(_of_people(totals, infected, unread), whole.scale, ranks)[0]
    kept = people * (ranks[:, None] == least_orders(people, ranks)[..., None])
    start = np.broadcast_to(whole.y0, ranks.shape)
    has_hosts = (kept * ~infected).any(axis=2)
    has_cases = (kept * (start * infected)[:, None]).any(axis=2)
    never_cleared = (has_cases & ~has_hosts).any(axis=1, keepdims=True)
    own = np.where(never_cleared, np.nan, _shared_out(start, kept, infected))
    return np.where(decided[:, None], own, shared)


def _without_strangers(equation: Equation, y: Points, hosts: States) -> Equation:
    """Hold at 0 each other species that is absent from the start, since it cannot invade."""
    others = equation(y)[1] * (1 - np.eye(y.shape[1]))
    never = (equation.y0 == 0) & (y == 0) & (others == 0).all(axis=2)
    never &= ~equation.weights(y).any(axis=1) & ~hosts
    return equation._replace(absent=equation.absent | never)
