"""Euler's method."""

from jaxfrac._common.types import States, Step
from jaxfrac.schemes.base import Scheme, State, Stepper, System
from jaxfrac.schemes.generating_functions import Circle, Coefficients


def explicit_stepper(system: System, scale: States) -> Stepper:
    """Return the stepper of y_{n+1} = y_n + scale·f_n."""

    def advance(state: State, n: Step, past: None) -> State:
        return State(state.y + scale * system.f(system.time(n - 1), state.y))

    return Stepper(advance)


class Euler(Scheme):
    """y_{n+1} = y_n + h f_n. Order 1 only; error O(h); one call of f per step."""

    name = "euler"
    degree = 0

    def build(self, system: System) -> Stepper:
        return explicit_stepper(system, system.cast(system.dt))

    def characteristic(self, circle: Circle) -> Coefficients:
        return circle.power, -circle.zeta
