"""Equilibria with their kind and stability, as users get them."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from jaxfrac._common.errors import InputError, unknown
from jaxfrac._common.values import by_state as values_by_state
from jaxfrac.analysis.equilibria.rest_states import names_at_rest, padded, start_of
from jaxfrac.analysis.equilibria.roots import Equation, Flags, Point, Points
from jaxfrac.analysis.equilibria.search import find_roots, nearest_of, read_box
from jaxfrac.analysis.stability import criteria
from jaxfrac.analysis.stability.linearisation import Linearisation
from jaxfrac.ensembles import Members
from jaxfrac.ensembles.datasets import Variables, by_state, check_names, dataset
from jaxfrac.problem import Problem

VERDICTS = np.array(["marginal", "unstable", "stable"])  # by side: 0, 1, −1


@dataclass(frozen=True, eq=False)
class Equilibrium:
    """A point of rest. `equilibrium["x"]` is its value of the state x.

    Attributes:
        y: The values of the states.
        eigenvalues: Those of f's Jacobian, with one more for each integral. The last
            belong to conserved totals, if there are any.
        kind: "node", "focus", "saddle", "saddle-focus", "centre", "degenerate" or "non-isolated".
        stability: "stable", "unstable" or "marginal", in the system itself at its order.
        critical_order: The order above which it is unstable. It is NaN for a map, and with
            unequal orders, a delay, another kernel, or a term that remembers.
        scheme_stability: The same verdict under the scheme at `dt`, or None if there is no test.
        multipliers: The eigenvalues of one step, or None if the scheme has memory.
    """

    y: Point
    eigenvalues: criteria.Values
    kind: str
    stability: str
    critical_order: float
    scheme_stability: str | None
    multipliers: criteria.Values | None
    _states: tuple[str, ...] = field(repr=False)
    _totals: int = field(default=0, repr=False)

    @property
    def stable(self) -> bool:
        """Whether it is asymptotically stable in the system itself. A marginal one is not."""
        return self.stability == "stable"

    @property
    def jury(self) -> np.ndarray | None:
        """Jury's conditions on the multipliers: all are positive if the scheme keeps it stable."""
        within = slice(len(self.y) - self._totals or None)
        return None if self.multipliers is None else criteria.jury(self.multipliers[within])

    def __getitem__(self, state: str) -> float:
        if state not in self._states:
            raise unknown(state, "a state", self._states)
        return float(self.y[self._states.index(state)])

    def __repr__(self) -> str:
        place = ", ".join(f"{x} = {self[x]:.8g}" for x in self._states)
        text = f"({place}): {self.stability} {self.kind}"
        if 0 < self.critical_order < 2:
            text += f", critical order {self.critical_order:.6g}"
        if self.scheme_stability not in (None, self.stability):
            text += f"; {self.scheme_stability} under the scheme"
        return text


class Equilibria(list[Equilibrium]):
    """A list of equilibria that `jf.save` and `jf.plot` take."""

    def __init__(self, items: Iterable[Equilibrium], problem: Problem, box: object = None) -> None:
        super().__init__(items)
        self._problem, self._box = problem, box

    def __repr__(self) -> str:
        return "\n".join(map(repr, self)) or "No equilibrium was found."

    def to_dataset(self) -> xr.Dataset:
        """Return them along the dim `equilibrium`, with complex numbers in two parts."""
        states = len(self._problem.model.states)

        def column(name: str, dtype: type, *shape: int) -> np.ndarray:
            return np.array([getattr(e, name) for e in self], dtype).reshape(len(self), *shape)

        one, each = ("equilibrium",), ("equilibrium", "index")
        variables: Variables = {
            "kind": (one, column("kind", str)),
            "stability": (one, column("stability", str)),
            "critical_order": (one, column("critical_order", float)),
        }
        if self and self[0].scheme_stability:
            variables["scheme_stability"] = (one, column("scheme_stability", str))
        for name in ("eigenvalue", "multiplier"):
            if all(getattr(e, f"{name}s") is not None for e in self):
                values = column(f"{name}s", complex, len(names_at_rest(self._problem)))
                variables |= {
                    f"{name}_real": (each, values.real),
                    f"{name}_imag": (each, values.imag),
                }
        check_names(self._problem.model.states, [*variables, *one])
        variables = by_state(self._problem, one, column("y", float, states)) | variables
        return dataset(
            "equilibria", self._problem, Members({}), {"box": self._box}, variables, None
        )


def described(problem: Problem, roots: Points, isolated: Flags) -> list[Equilibrium]:
    """Return the roots with their stability."""
    if not len(roots):
        return []
    equation = Equation.in_the_long_run(problem)
    linearisation = Linearisation(equation, roots)
    found, verdicts = linearisation.spectrum, linearisation.growth().sides
    # With unequal orders or delays the eigenvalues still give the kind, but the verdict bounds it.
    sides = np.minimum(found.sides(problem.order.max()), verdicts[:, None])
    sides[found.degenerate] = 0
    critical = np.where(equation.plain, found.critical_order, np.nan)
    under_scheme, multipliers = linearisation.under_scheme()
    return [
        Equilibrium(
            y[: len(problem.y0)],
            found.eigenvalues[i],
            _kind(found, sides[i], i) if isolated[i] else "non-isolated",
            str(VERDICTS[verdicts[i]]),
            float(critical[i]),
            None if under_scheme is None else str(VERDICTS[under_scheme[i]]),
            None if multipliers is None else multipliers[i] + found.totals[i],
            problem.model.states,
            int(found.totals[i].sum()),
        )
        for i, y in enumerate(roots)
    ]


def _kind(found: criteria.Spectrum, sides: criteria.Sides, i: int) -> str:
    own = ~found.totals[i] | found.degenerate[i]
    rates, degenerate = found.eigenvalues[i, own] - found.is_map, found.degenerate[i, own]
    turning, sides = np.abs(rates.imag) > 1e-7 * np.abs(rates), sides[own]
    if (sides == 0).any():
        return "centre" if (turning & ~degenerate)[sides == 0].all() else "degenerate"
    if sides.min() < sides.max():
        return "saddle-focus" if turning.any() else "saddle"
    return "focus" if turning.any() else "node"


def read_near(problem: Problem, near: object) -> Point | None:
    """Return the point that `near` gives: values by state, or an equilibrium."""
    near = getattr(near, "y", near)
    if near is None:
        return None
    return padded(problem, values_by_state("near", near, problem.model.states))


def nearest(problem: Problem, near: Point | None) -> Equilibrium:
    """Return the equilibrium nearest to `near`. Without it, the stable one nearest to y0."""
    point = start_of(problem) if near is None else near
    found = described(problem, *find_roots(problem, read_box(problem, None), point))
    if not found:
        raise InputError(
            "no equilibrium was found. If there is one, give a point close by as near."
        )
    if near is None:
        found = [e for e in found if e.stable] or found
    best = nearest_of(np.array([[e.y] for e in found]), point[: len(problem.y0)])
    return next(e for e in found if (e.y == best).all())
