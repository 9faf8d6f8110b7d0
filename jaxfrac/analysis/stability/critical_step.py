"""Search the step sizes for the end of an equilibrium's stability."""

import math
from collections.abc import Callable

import numpy as np
import xarray as xr

from jaxfrac.analysis.equilibria.roots import Equation, Point
from jaxfrac.analysis.stability import criteria, regions
from jaxfrac.analysis.stability.classification import Equilibria, Equilibrium, described
from jaxfrac.ensembles.datasets import attributes
from jaxfrac.problem import Knob, Problem

_NOISE = 1e-13  # in the modulus of a multiplier


class CriticalStep(float):
    """A step size, with the `kind` of loss there and the equilibrium `y`.

    The kind is "flip", "fold" or "Neimark-Sacker"; or "never lost", and the value is infinite; or
    "never stable", and the value is 0.
    """

    kind: str
    y: Point
    _problem: Problem

    def __repr__(self) -> str:
        return f"{float(self):.8g} ({self.kind})"

    def to_dataset(self) -> xr.Dataset:
        """Return the equilibrium, as the scheme sees it at this step size if there is one."""
        problem = self._problem.replace(dt=float(self)) if 0 < self < math.inf else self._problem
        found = Equilibria(described(problem, self.y[None], np.ones(1, bool)), problem)
        data = found.to_dataset().assign(critical_step=float(self), loss=self.kind)
        return data.assign_attrs(attributes("critical_step", problem, {"near": self.y}))


def lost_at(problem: Problem, equilibrium: Equilibrium) -> CriticalStep:
    """Return the step size at which the scheme loses an equilibrium."""
    method = _by_limits if regions.has_step_limits(problem.scheme) else _by_characteristic
    method = _by_multipliers if criteria.has_multipliers(problem, problem.order) else method
    step, kind = method(problem, equilibrium)
    result = CriticalStep(step)
    result.kind, result.y, result._problem = kind, equilibrium.y, problem
    return result


def _kind(crossing: complex) -> str:
    if abs(crossing.imag) > 1e-6 * abs(crossing):
        return "Neimark-Sacker"
    return "flip" if crossing.real < 0 else "fold"


def _by_limits(problem: Problem, equilibrium: Equilibrium) -> tuple[float, str]:
    rates = _rates(equilibrium)
    limits = problem.scheme.step_limits(rates[None], problem.order[:1, None])
    if limits is None or equilibrium.stability == "marginal" or not limits.min() > 0:
        return 0, "never stable"
    return limits.min(), _kind(rates[limits.argmin()]) if limits.min() < math.inf else "never lost"


def _rates(equilibrium: Equilibrium) -> criteria.Values:
    return equilibrium.eigenvalues[equilibrium.eigenvalues != 0]  # A total has none.


def _by_multipliers(problem: Problem, equilibrium: Equilibrium) -> tuple[float, str]:
    equation = Equation.of(problem)

    def largest(steps: np.ndarray) -> np.ndarray:
        points = np.broadcast_to(equilibrium.y, (len(steps), len(equilibrium.y)))
        swept = equation._replace(knobs={Knob("dt"): steps})
        multipliers = criteria.multipliers_at(swept, points)[0]
        return multipliers[np.arange(len(steps)), np.abs(multipliers).argmax(axis=1)]

    if equilibrium.kind in ("degenerate", "non-isolated"):
        return 0, "never stable"
    return _searched(problem, _rates(equilibrium), largest)


def _by_characteristic(problem: Problem, equilibrium: Equilibrium) -> tuple[float, str]:
    rates, order = _rates(equilibrium), float(problem.order[0])

    def largest(steps: np.ndarray) -> np.ndarray:
        """Return 0 for a stable step, and else a multiplier beyond where it would have crossed."""
        z = np.outer(steps**order, rates)
        damped = regions.damps(problem.scheme, z.ravel(), np.full(z.size, order)).reshape(z.shape)
        crossing = regions.multiplier_on_border(problem.scheme, z[0, damped[0].argmin()], order)
        return np.where(damped.all(axis=1), 0, 2 * crossing)

    if equilibrium.stability == "marginal" and equilibrium.kind != "centre":
        return 0, "never stable"
    if equilibrium.stability == "marginal":  # Rounding must not put it on the stable side.
        rates = np.abs(rates) * np.exp(1j * (np.abs(np.angle(rates)) - 2 * regions.MARGIN))
    return _searched(problem, rates, largest)


def _searched(
    problem: Problem, rates: criteria.Values, largest: Callable[[np.ndarray], np.ndarray]
) -> tuple[float, str]:
    """Scan the step sizes for the end of the first stable range, and zoom in on it."""
    rates = np.abs(rates)
    # The products of dt^order and a rate run from 1e-10 to 1e6.
    ends = np.log([1e-10 / rates.max(), 1e6 / rates.min()])[:, None] / problem.order
    points = int(np.clip(2**20 // len(rates) ** 2, 64, 1024))
    steps = np.exp(np.linspace(max(ends.min(), -690), min(ends.max(), 690), points))
    moduli = np.abs(largest(steps))
    been_stable = np.logical_or.accumulate(moduli < 1 - _NOISE)
    lost = been_stable & (moduli > 1 + _NOISE)
    if not lost.any():
        return (math.inf, "never lost") if been_stable.any() else (0, "never stable")
    high = steps[lost.argmax()]
    low = steps[(moduli < 1 - _NOISE) & (steps < high)][-1]
    for _ in range(10):
        steps = np.linspace(low, high, 33)
        first = 1 + np.argmax(np.append(np.abs(largest(steps[1:-1])) >= 1, True))
        low, high = steps[first - 1], steps[first]
    return high, _kind(largest(np.array([high]))[0])
