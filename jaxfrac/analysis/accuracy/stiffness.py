"""A rough look at where a run will go, and at how stiff f is there.

It follows the classical flow in the time t^order, by a linearly implicit Euler method. That has the
same equilibria, is stable at any step, and takes a few dozen steps whatever the run's length.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxfrac._common.types import Scalar, States, Step, Truth
from jaxfrac.integrate.run import Run
from jaxfrac.problem import system_of
from jaxfrac.schemes.base import Recalled
from jaxfrac.solvers.linear import factored, solved

Slopes = Float[Array, "state state"]
_ERROR, _FEWEST_STEPS = 0.04, 64


class Stiffness(NamedTuple):
    """The Jacobian of dt^order·f at the start, where it is largest after a step, and at the end.

    It has `settled` if that no longer changes.
    """

    first: Slopes
    stiffest: Slopes
    last: Slopes
    settled: Truth


class _Now(NamedTuple):
    attempts: Step
    time: Scalar
    h: Scalar
    y: States
    peaks: States
    found: Stiffness


def _size(slopes: Slopes) -> Scalar:
    """Return a measure of the eigenvalues that the units of the states do not change."""
    return jnp.abs(slopes * slopes.T).sum()


def detect_stiffness(run: Run, most: int, steps: Scalar) -> tuple[Stiffness, States]:
    """Look ahead over so many steps, in at `most` so many attempts. Also return the orders."""
    system, y0 = system_of(run.problem, 1), run.start
    if sources := system.model.language.sources:
        # What is delayed cannot make a step stiff.
        system = dataclasses.replace(
            system, recalled=lambda t, y: Recalled(lax.stop_gradient(y[np.array(sources)]))
        )
    scale, order = system.step_power(), system.order.mean()
    end, eye = steps**order, jnp.eye(len(y0), dtype=y0.dtype)

    def attempt(now: _Now) -> _Now:
        def f(y: States) -> States:
            return scale * system.f(t, y)

        starts, old = now.attempts == 0, now.found
        t = system.time((now.time + now.h) ** (1 / order))
        speed, slopes = f(now.y), jax.jacfwd(f)(now.y)
        slopes = jnp.where(jnp.isfinite(slopes), slopes, 0)
        found = Stiffness(
            jnp.where(starts, slopes, old.first),
            jnp.where(
                (now.time >= 1) & (_size(slopes) > _size(old.stiffest)), slopes, old.stiffest
            ),
            slopes,
            _size(slopes - old.last) <= 1e-4 * _size(slopes),
        )
        if most == 1:
            return now._replace(attempts=now.attempts + 1, found=found)
        factors = factored(eye - now.h * slopes)
        y = now.y + solved(factors, now.h * speed)
        errors = jnp.abs(solved(factors, now.h * (f(y) - speed)))
        allowed = 2 * _ERROR * (jnp.maximum(jnp.abs(y), jnp.abs(now.y)) + 1e-3 * now.peaks)
        error = jnp.where((now.y == 0) & jnp.isfinite(y), 0, errors / allowed).max()
        taken, factor = error <= 1, jnp.clip(jnp.nan_to_num(0.8 / jnp.sqrt(error)), 0.1, 4)
        y, time = jnp.where(taken, y, now.y), now.time + taken * now.h
        h = jnp.minimum(now.h * factor, end / _FEWEST_STEPS)
        return _Now(now.attempts + 1, time, h, y, jnp.maximum(now.peaks, jnp.abs(y)), found)

    nothing = Stiffness(0 * eye, 0 * eye, 0 * eye, jnp.bool_(False))
    start = _Now(jnp.int32(0), 0 * end, 0 * end + 0.01, y0, jnp.abs(y0), nothing)
    last = lax.while_loop(lambda now: (now.attempts < most) & (now.time < end), attempt, start)
    return last.found, jnp.broadcast_to(system.order, y0.shape)
