"""The fractional Adams predictor–corrector method."""

from jaxfrac._common.types import Scalar, States
from jaxfrac.schemes.base import ConvolutionScheme, State, Stepper, System
from jaxfrac.schemes.generating_functions import Circle, Coefficients
from jaxfrac.schemes.product import RECTANGLE, TRAPEZOID, product_stepper


class PECE(ConvolutionScheme):
    """`rectangle` predicts y*, then y_n = y_0 + h^α/Γ(α+2)·(Σ_{j<n} a_{j,n} f_j + f(t_n, y*)).

    The a are the weights of the product trapezoid rule. Orders in (0, 2); error O(h^min(2, 1+α));
    two calls of f per step. Source: Diethelm, Ford and Freed.
    """

    name = "pece"
    orders = "(0, 2)"
    predicts = True
    records = "slopes"

    def build(self, system: System) -> Stepper:
        predict, correct = (system.step_power(system.order + k) for k in (1, 2))

        def rule(
            state: State, t: Scalar, y0: States, rectangles: States, trapezoids: States
        ) -> States:
            return y0 + correct * (trapezoids + system.f(t, y0 + predict * rectangles))

        return product_stepper(system, rule, RECTANGLE, TRAPEZOID)

    def characteristic(self, circle: Circle) -> Coefficients:
        own = circle.over_gamma(2)
        return circle.power, own * circle.power - circle.trapezoid, -own * circle.rectangle
