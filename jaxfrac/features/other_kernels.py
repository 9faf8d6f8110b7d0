"""A derivative other than Caputo's, rewritten as a Caputo equation of other variables."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Self

import jax.numpy as jnp
import numpy as np

from jaxfrac._common.types import Numbers, Scalar, States, Truth
from jaxfrac.kernels.base import IntegralForm
from jaxfrac.model.rewrites import Coordinates, RightHandSide
from jaxfrac.problem import Problem
from jaxfrac.problem.derived_parameters import refuse_where
from jaxfrac.problem.feature import CoreValues, Feature
from jaxfrac.problem.systems import constant, rewritten_with, wide_params
from jaxfrac.schemes.base import Scheme, System
from jaxfrac.solvers.newton import solve_equation
from jaxfrac.tracing.smooth_pieces import Pieces

_SLACK = 1e-3  # A difference quotient may straddle order 1.


@dataclass(frozen=True)
class OtherKernel(Feature):
    """If y = y0 + κ f + gain·I^β f, then z = y − κ f obeys the Caputo equation D^β z = gain·f."""

    description = "a derivative other than Caputo's"
    position = 10
    keeps_equilibria = True
    adds_characteristic_terms = True

    @classmethod
    def of(cls, problem: Problem, given: Mapping[str, object]) -> Self | None:
        return None if problem.formulas.kernel.is_power_law else cls()

    def is_taken_by(self, scheme: Scheme | type[Scheme]) -> bool:
        return scheme.flow and not scheme.keeps_signs

    def derived(self, problem: Problem) -> States:
        return normalisations(problem)

    def check(self, problem: Problem, members: CoreValues, derived: Numbers) -> None:
        in_range = (derived > 0) & (derived < np.inf)
        refuse_where(~in_range, derived, "the normalisation is {:g}. Give one above 0.")

    def is_usable(self, problem: Problem) -> Truth:
        order = wide_params(problem).order
        return ((normalisations(problem) > 0) & (order > 0) & (order < 1 + _SLACK)).all()

    def obstacle_at_rest(self, problem: Problem) -> str:
        if not problem.model.language.delays:
            return ""
        return (
            "beside a delay it gives an equation of neutral type, whose characteristic roots lie "
            "in no bounded region and so cannot be counted"
        )

    def allows_lyapunov_function(self, of_order_1: bool) -> bool:
        return False

    def rewrite(self, problem: Problem, system: System) -> System:
        instant, gain = (jnp.asarray(x, problem.dtype) for x in integral_form(problem))
        if (fixed := problem.formulas.kernel.integral_order) is not None:
            system = dataclasses.replace(system, order=jnp.full_like(system.order, fixed))
        return rewritten_with(system, coordinates=_LessInstantPart(instant, gain))


def normalisations(problem: Problem) -> States:
    """Return B for each state. It is 1 for a kernel that has none."""
    formula = problem.formulas.normalisation or 1.0
    return jnp.stack([constant(problem, formula, state) for state in problem.model.states])


def integral_form(problem: Problem) -> IntegralForm:
    """Return κ and the gain of each state, under any kernel."""
    order = wide_params(problem).order
    return problem.formulas.kernel.integral_form(order, normalisations(problem))


@dataclass(frozen=True)
class _LessInstantPart(Coordinates):
    """z = y − κ f(y). Newton's method finds y."""

    instant: States
    gain: States
    is_identity = False

    def states(self, f: RightHandSide, t: Scalar, z: States) -> States:
        at_t = _with_time_switches_held(f, t, z)
        return solve_equation(z, lambda y: self.instant * at_t(y), z)

    def rates(self, f: States) -> States:
        return f * self.gain


def _with_time_switches_held(f: RightHandSide, t: Scalar, y: States) -> Callable[[States], States]:
    """Return f of y alone. Its switches in t are read here, in sight of what locates them."""
    pieces, constants = Pieces.of(f, t, y)
    if pieces.of_state.all():
        return functools.partial(f, t)
    modes = pieces(constants, t, y).modes
    return lambda y: pieces(constants, t, y, modes, jnp.asarray(~pieces.of_state)).value
