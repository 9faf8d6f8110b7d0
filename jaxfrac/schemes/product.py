"""What the product-integration schemes share: they sum past values of f."""

from collections.abc import Callable

from jax import Array

from jaxfrac._common.types import States, Step
from jaxfrac.kernels.history import Convolution
from jaxfrac.kernels.weights import rectangle_weights, trapezoid_end_weights, trapezoid_weights
from jaxfrac.schemes.base import Past, State, Stepper, System

RECTANGLE = Convolution(rectangle_weights, first=rectangle_weights)  # times h^α/Γ(α+1)
TRAPEZOID = Convolution(trapezoid_weights, first=trapezoid_end_weights)  # times h^α/Γ(α+2)


def product_stepper(
    system: System, rule: Callable[..., Array], *convolutions: Convolution
) -> Stepper:
    """Return the stepper of y_n = rule(state, t_n, y0, *sums), which records f_n.

    Above order 1, the y0 that `rule` gets includes the starting slope.
    """

    def start(y0: States) -> State:
        return State(y0, system.f(system.cast(system.t0), y0))

    def advance(state: State, n: Step, past: Past) -> State:
        t = system.time(n)
        y = rule(state, t, system.taylor(past.y0, n), *past.sums)
        return State(y, system.f(t, y))

    return Stepper(advance, start, convolutions)
