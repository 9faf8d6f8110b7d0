"""The product trapezoid rule after a predictor without memory."""

from jaxfrac._common.types import Scalar, States
from jaxfrac.schemes.base import ConvolutionScheme, State, Stepper, System
from jaxfrac.schemes.generating_functions import Circle, Coefficients
from jaxfrac.schemes.product import TRAPEZOID, product_stepper


class ModifiedTrapezoid(ConvolutionScheme):
    """The corrector of `pece`, once, at y* = y_{n−1} + h^α/Γ(α+1)·f_{n−1}.

    Orders in (0, 1]; error O(h^2α); two calls of f per step. Heun's method at order 1.
    Source: the fractional scheme of Pinto, Vaz and Torres.
    """

    name = "modified_trapezoid"
    predicts = True
    records = "slopes"

    def build(self, system: System) -> Stepper:
        predict, correct = (system.step_power(system.order + k) for k in (1, 2))

        def rule(state: State, t: Scalar, y0: States, total: States) -> States:
            return y0 + correct * (total + system.f(t, state.y + predict * state.value))

        return product_stepper(system, rule, TRAPEZOID)

    def characteristic(self, circle: Circle) -> Coefficients:
        own = circle.over_gamma(2) * circle.power
        lagged = own * circle.zeta
        return circle.power, own - lagged - circle.trapezoid, -lagged * circle.over_gamma(1)
