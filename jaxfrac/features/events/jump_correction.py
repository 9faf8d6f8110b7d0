"""What a jump within a step leaves in the history of a scheme that sums f.

The memory stays whole: y = y0 + Σ jumps + I^α f. As f jumps too, the scheme's polynomials would
cost it an order. So a jump with the share `rest` of its step still to come is taken as a mixture
of one at each end of the step. What is recorded at that step and the next is changed so as to
have the right integral and moment, and the next few steps are told what that leaves out.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxfrac._common.types import Scalar, States
from jaxfrac.kernels.weights import rectangle_weights, trapezoid_weights
from jaxfrac.schemes.base import System
from jaxfrac.tracing.safe_derivatives import with_safe_derivative

_STEPS = 6
Coming = Float[Array, "step state"]


class JumpCorrection(NamedTuple):
    """What jumps add to a scheme's sums. It is linear, so that of several jumps is a sum.

    Attributes:
        jumps: Their number so far.
        base: To y0, for good.
        added: To what this step records.
        value: To what the next step records.
        offsets: To y0, in each of the next steps.
        shown: To the states as they are shown, in this step and the next ones. The mixture is the
            better to step, as it is smooth in the jump's time, but is off just after it.
    """

    jumps: Scalar
    base: States
    added: States
    value: States
    offsets: Coming
    shown: Coming

    @classmethod
    def none(cls, y: States) -> "JumpCorrection":
        zero = jnp.zeros_like(y)
        return cls(
            zero[0], zero, zero, zero, jnp.stack([zero] * _STEPS), jnp.stack([zero] * _STEPS)
        )

    def later(self) -> "JumpCorrection":
        zero = jnp.zeros_like(self.value)
        moved = (jnp.concatenate([x[1:], zero[None]]) for x in (self.offsets, self.shown))
        return JumpCorrection(self.jumps, self.base, self.value, zero, *moved)


def correction_for(
    system: System, degree: int, rest: Scalar, jump: States, change: States, response: States
) -> JumpCorrection:
    """Return that of one jump.

    f jumps by `change`, and the scheme's `response` to that is what it would add in a whole step.
    """
    order, lag = system.order, jnp.arange(1.0, _STEPS + 1)[:, None]
    weights = trapezoid_weights if degree else rectangle_weights
    # Each is in units of change·dt^α/Γ(α + 1).
    if degree:
        then = 1 / 6 - rest / 2
        now, scale, own = rest - 0.5 - then, 1 / (order + 1), rectangle_weights(lag + 1, order + 1)
    else:
        now, then, scale, own = 2 * rest, -rest, jnp.ones_like(order), lag**order
    own += now * weights(lag, order) + then * (lag > 1) * weights(jnp.maximum(lag - 1, 1), order)
    mixed = lag**order + rest * rectangle_weights(lag + 1, order)
    offsets = system.step_power(order + 1) * change * system.cast(mixed - scale * own)
    mixed = jnp.concatenate([(rest + 0 * order)[None], mixed[:-1]])
    shown = response * system.cast(with_safe_derivative(jnp.power)(lag - 1 + rest, order) - mixed)
    shown = jnp.where(order == 1, 0, shown)  # There is no difference, but for rounding.
    records = system.cast(now) * change, system.cast(then) * change
    return JumpCorrection(jnp.ones_like(jump[0]), jump, *records, offsets, shown)
