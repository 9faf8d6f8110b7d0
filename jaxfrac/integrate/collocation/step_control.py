"""Whether to take a step, how long the next should be, and when to give up."""

from typing import NamedTuple

import jax.numpy as jnp

from jaxfrac._common.types import Scalar, States, Step, Truth
from jaxfrac.integrate.collocation import polynomials as p
from jaxfrac.integrate.collocation.switch_location import Crossing
from jaxfrac.integrate.status import Status
from jaxfrac.tracing.smooth_pieces import Flags

_MOST_TINY, _MOST_RETURNS = 3000, 40  # attempts, and switches, in a row
_AWAY = 1000  # bands from a switch


class Pace(NamedTuple):
    """The step `h` to try next, and a `guess` for f on it.

    Attributes:
        fresh: Whether f may have jumped just now.
        forced: Whether every step since it did was the shortest, whatever its error.
        refused: Whether the last attempt was.
        longest: The longest step so far.
    """

    h: Scalar
    guess: p.AtNodes
    fresh: Truth
    forced: Truth
    refused: Truth
    longest: Scalar

    def factor(self, order: States, error: Scalar, sound: Truth) -> Scalar:
        """Return the ratio of the next step to one with this error, in units of the allowed."""
        # After a jump of f, the error falls only as the step to the power of the order.
        steep = self.fresh & ~(sound & (error <= 1))
        power = jnp.where(steep & (order != 1), order, p.COUNT).min()
        least, most = jnp.where(steep, 1e-6, 0.2), jnp.where(self.refused, 1, 5)
        factor = jnp.clip((0.3 / error) ** (1 / power), least, most)
        return jnp.where(sound, factor, jnp.where(steep, 0.03, 0.3))


def continued(values: p.AtNodes, ratio: Scalar) -> p.AtNodes:
    """Continue f in a straight line, over a step that is `ratio` times the last."""
    slope = (values[-1] - values[-2]) * (jnp.minimum(ratio, 5) / float(1 - p.NODES[-2]))
    return values[-1] + p.NODES[:, None].astype(values.dtype) * slope


class Tally(NamedTuple):
    """A run's `Status`, and the counts that lead to it.

    Attributes:
        tiny: How many attempts in a row were too short to get anywhere.
        returns: How often f jumped at the switches in `last`, with the states staying by them.
        guarded: The switches at which an event holds the states back.
    """

    status: Step
    attempts: Step
    steps: Step
    tiny: Step
    returns: Step
    last: Flags
    guarded: Flags

    def counted(self, taken: Truth, tiny: Truth, crossing: Crossing, jumps: Truth) -> "Tally":
        away = taken & (self.last & (crossing.distances > _AWAY)).any()
        returns = jumps & crossing.switches.any()
        return Tally(
            self.status,
            self.attempts + 1,
            self.steps + taken,
            jnp.where(tiny, self.tiny + 1, 0),
            jnp.where(away, 0, self.returns) + returns,
            jnp.where(returns, crossing.switches, self.last),
            self.guarded,
        )

    def fell_through(self, taken: Truth, crossing: Crossing) -> Truth:
        """Say whether the states have gone far beyond a switch at which they were held back."""
        return taken & (self.guarded & (crossing.distances > _AWAY)).any()

    def judged(
        self, most: int, done: Truth, failures: dict[Status, Truth], fired: Truth
    ) -> "Tally":
        """Return it with the status of any failure. Events have `fired` on this attempt, or not."""
        returning = self.returns > _MOST_RETURNS
        status = self.status
        for failure, holds in (
            (Status.TOO_MANY_STEPS, self.attempts >= most),
            (Status.DIVERGED, self.tiny > _MOST_TINY),
            *failures.items(),
            (Status.SLIDING, returning),
            (Status.ENDLESS_EVENT, returning & fired),
        ):
            status = jnp.where(holds & ~done, int(failure), status)
        return self._replace(status=status)
