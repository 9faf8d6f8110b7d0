"""Iteration of the right-hand side."""

from jaxfrac._common.types import Step
from jaxfrac.schemes.base import Scheme, State, Stepper, System


class Map(Scheme):
    """y_{n+1} = f(t_n, y_n), with dt = 1 and order 1. One call of f per step."""

    name = "map"
    flow = False
    iterates = True

    def build(self, system: System) -> Stepper:
        def advance(state: State, n: Step, past: None) -> State:
            return State(system.f(system.time(n - 1), state.y))

        return Stepper(advance)
