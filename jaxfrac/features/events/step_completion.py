"""A scheme's step, and the rest of it after the states have jumped."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxfrac._common.trees import chosen
from jaxfrac._common.types import Scalar, States, Step, Tree, Truth
from jaxfrac.features.events.jump_correction import JumpCorrection, correction_for
from jaxfrac.features.events.location import Jump
from jaxfrac.kernels.weights import trapezoid_weights
from jaxfrac.schemes.base import Past, Scheme, State, Stepper, System, is_one_step_at_order_1
from jaxfrac.schemes.wrappers import Build


class CompletedStep(NamedTuple):
    """A step's `end`, what the states would `rise` by in a whole step, and what is to come."""

    end: State
    rise: States
    correction: JumpCorrection | None


class StepCompletion:
    """Step n from `state`. A scheme that records slopes has the `correction` of earlier jumps."""

    def __init__(
        self,
        scheme: Scheme,
        system: System,
        build: Build,
        stepper: Stepper,
        n: Step,
        state: State,
        past: Past | None,
        correction: JumpCorrection | None,
    ) -> None:
        self.scheme, self.system, self.build, self.n = scheme, system, build, n
        self.stepper, self.state, self.past = stepper, state, past
        if correction and past:
            self.state = state._replace(value=state.value - correction.added)
            self.past = self._with_jumps(past, correction)
        end = self.stepper.advance(self.state, n, self.past)
        if correction:
            end, correction = end._replace(value=end.value + correction.value), correction.later()
        self.without_events = CompletedStep(end, end.y - state.y, correction)

    @property
    def _firsts(self) -> list[States]:
        """The weight in each sum of f just after the last step."""
        order, rows = self.system.order, self.stepper.convolutions
        return [self.system.cast(x.first(jnp.ones_like(order), order)) for x in rows if x.first]

    def _with_jumps(self, past: Past, old: JumpCorrection) -> Past:
        """Return the past with the jumps. From the first, a state of order 1 does without a past.

        Its jumps and its integral would both grow, and their sum could not follow it towards 0.
        """
        whole = past._replace(y0=past.y0 + old.base + old.offsets[0])
        anew = Past(self.state.y, tuple(first * self.state.value for first in self._firsts))
        forgets = (self.system.order == 1) & (old.jumps > 0)
        forgets &= is_one_step_at_order_1(self.scheme, self.stepper)
        short = chosen(forgets, anew, whole)
        # The scheme's factor of each sum depends on the order too, and meets only the short sum.
        order, sums = self.system.order, []
        for row, total, own in zip(self.stepper.convolutions, whole.sums, short.sums, strict=True):
            factor = self.system.step_power(order + 1 + (row.weights is trapezoid_weights))
            sums.append((total - lax.stop_gradient(own)) * (factor / lax.stop_gradient(factor)))
        return _same_but_for_order(order, short, whole._replace(sums=tuple(sums)))

    def after(
        self, old: CompletedStep, share: Scalar, jump: Jump, only_records: Truth
    ) -> CompletedStep:
        """Return the step if the states jump at a `share` of it.

        A jump by nothing leaves the step as it was. Unless the event `only_records`, it may yet
        move a tangent, and so counts among the jumps from which order 1 does without a past.
        """
        new = self._restarted(old, share, *jump)
        kept = jax.tree.map(
            functools.partial(_kept_if, (jump.after == jump.before).all()), old, new
        )
        if not (old.correction and new.correction):
            return kept
        jumps = jnp.where(only_records, old.correction.jumps, new.correction.jumps)
        return kept._replace(correction=kept.correction._replace(jumps=jumps))

    def _restarted(
        self, old: CompletedStep, share: Scalar, t: Scalar, before: States, z: States
    ) -> CompletedStep:
        system, rest, end = self.system, 1 - share, old.end
        if not self.scheme.memory and not self.scheme.flow:
            return old._replace(end=end._replace(y=z))
        if not self.scheme.memory:
            t0 = system.t0 + (self.n - 1 + share) * system.dt
            own = self.build(dataclasses.replace(system, t0=t0, dt=rest * system.dt))
            return old._replace(end=own.advance(own.start(z), jnp.int32(1), None))
        # The history is on the grid. So take a whole step from z, and of that the rest.
        rise = self.stepper.advance(*self._from(t, z, old.correction is not None)).y - z
        y, jump = z + system.cast(rest) * rise, z - before
        if old.correction is None:
            return CompletedStep(
                end._replace(y=y, value=end.value + (y - end.y - jump)), rise, None
            )
        change, later = system.f(t, z) - system.f(t, before), system.time(self.n)
        more = correction_for(system, self.scheme.degree, rest, jump, change, rise - old.rise)
        value = end.value + (system.f(later, y) - system.f(later, end.y)) + more.added
        left = jax.tree.map(jnp.add, old.correction, more)
        return CompletedStep(end._replace(y=y, value=value), rise, left)

    def _from(self, t: Scalar, z: States, of_slopes: bool) -> tuple[State, Step, Past | None]:
        """Return what the step gets if the states jump to z at its start."""
        system, state, past = self.system, self.state._replace(y=z), self.past
        if not (of_slopes and past):
            return state, self.n, past
        change = system.f(t, z) - system.f(t, self.state.y)
        sums = tuple(x + first * change for x, first in zip(past.sums, self._firsts, strict=True))
        state = state._replace(value=state.value + change)
        return state, self.n, Past(past.y0 + (z - self.state.y), sums)


@jax.custom_jvp
def _kept_if(condition: Truth, old: Array, new: Array) -> Array:
    """Return `old` if the condition holds, else `new`. The derivative is always that of `new`."""
    return jnp.where(condition, old, new)


_kept_if.defjvp(lambda primals, tangents: (_kept_if(*primals), tangents[2]))


@jax.custom_jvp
def _same_but_for_order(order: States, short: Past, whole: Past) -> Past:
    """Return `short`. If the order is differentiated, the derivative is that of `whole`."""
    return short


def _same_jvp(primals: Tree, tangents: Tree) -> tuple[Past, Past]:
    own = tangents[1 if isinstance(tangents[0], SymbolicZero) else 2]
    return primals[1], own


_same_but_for_order.defjvp(_same_jvp, symbolic_zeros=True)
