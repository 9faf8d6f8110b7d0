"""The explicit product rectangle rule."""

from jaxfrac._common.types import Scalar, States
from jaxfrac.schemes.base import ConvolutionScheme, State, Stepper, System
from jaxfrac.schemes.generating_functions import Circle, Coefficients
from jaxfrac.schemes.product import RECTANGLE, product_stepper


class Rectangle(ConvolutionScheme):
    """y_n = y_0 + h^α/Γ(α+1)·Σ_{j<n} ((n−j)^α − (n−j−1)^α) f_j.

    Orders in (0, 2); error O(h); one call of f per step. Euler's method at order 1.
    Source: the predictor of Diethelm, Ford and Freed.
    """

    name = "rectangle"
    orders = "(0, 2)"
    degree = 0
    records = "slopes"

    def build(self, system: System) -> Stepper:
        scale = system.step_power(system.order + 1)

        def rule(state: State, t: Scalar, y0: States, total: States) -> States:
            return y0 + scale * total

        return product_stepper(system, rule, RECTANGLE)

    def characteristic(self, circle: Circle) -> Coefficients:
        return circle.power, -circle.rectangle
