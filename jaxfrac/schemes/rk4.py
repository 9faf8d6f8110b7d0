"""The classical Runge–Kutta method."""

from jaxfrac._common.types import Step
from jaxfrac.schemes.base import Scheme, State, Stepper, System
from jaxfrac.schemes.generating_functions import Circle, Coefficients


class RK4(Scheme):
    """y_{n+1} = y_n + h/6·(k1 + 2 k2 + 2 k3 + k4). Order 1 only; error O(h⁴); four calls of f."""

    name = "rk4"
    predicts = True
    degree = 3

    def build(self, system: System) -> Stepper:
        h, f = system.cast(system.dt), system.f

        def advance(state: State, n: Step, past: None) -> State:
            y, middle = state.y, system.time(n - 0.5)
            k1 = f(system.time(n - 1), y)
            k2 = f(middle, y + h / 2 * k1)
            k3 = f(middle, y + h / 2 * k2)
            k4 = f(system.time(n), y + h * k3)
            return State(y + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4))

        return Stepper(advance)

    def characteristic(self, circle: Circle) -> Coefficients:
        return circle.power, *(-circle.zeta / factorial for factorial in (1, 2, 6, 24))
