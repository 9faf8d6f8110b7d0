"""The history of a run whose steps differ in length. Time is in units of the whole run.

For any order α in (0, 2), t^(α−1)/Γ(α) is an integral over λ of t·exp(−λt), which the trapezoid
rule in x, with λ = exp(x − e^−x), gives to rounding. Each such mode keeps two sums of the past of
f, and a step on which f is a polynomial updates them exactly.

The modes hold the kernel less that of order 1, which is a plain integral that the caller keeps.
So order 1 has no memory at all, and a state may decay there to any smallness.
"""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxfrac._common.types import Scalar, States, Step

Sums = Float[Array, "group 2 mode state"]  # of λ exp(−λ lag) f, and of λ² lag exp(−λ lag) f
Weights = Float[Array, "group mode state"]
_GROUP = 26  # Modes are taken so many at a time, for as long as they can reach the step.
_SERIES_BELOW = 2


class _Rule(NamedTuple):
    logs: np.ndarray  # of the rates
    widths: np.ndarray
    still: int  # So many come first that never decay within the run. The next stands in for them.
    dead: float  # exp(−dead) is nothing


@functools.cache
def _rule(dtype: np.dtype) -> _Rule:
    spacing, slowest, dead = (0.25, 15, 40) if dtype == np.float64 else (0.46, 6, 21)
    x = spacing * np.arange(
        -int(40 / spacing), (10 if dtype == np.float64 else 3) * _GROUP - slowest
    )
    return _Rule(x - np.exp(-x), spacing * (1 + np.exp(-x)), int(40 / spacing) - slowest, dead)


def shortest_lag(dtype: np.dtype) -> float:
    """Return the lag below which the modes fall short of the kernel."""
    rule = _rule(dtype)
    return rule.dead / math.exp(rule.logs[-1])


def _log_scale(order: States) -> States:
    """Return −log(Γ(α) Γ(2 − α)). Near α = 1, its derivative would cancel but for the series."""
    near, x = jnp.abs(1 - order) < 0.02, (np.pi * (1 - order)) ** 2
    far = jnp.where(near, 0.5, jnp.minimum(order, 2 - order))
    series = -x * (1 / 6 + x * (1 / 180 + x * (1 / 2835 + x / 37800)))
    return jnp.where(near, series, jnp.log(jnp.sin(np.pi * far) / (np.pi * (1 - far))))


def weights_of(order: States) -> Weights:
    """Return the weight of each mode's second sum."""
    rule = _rule(order.dtype)
    (logs, widths), still = (jnp.asarray(x, order.dtype)[:, None] for x in rule[:2]), rule.still
    scale, rate = _log_scale(order), jnp.exp(logs[still:])
    own = widths[still:] / rate * jnp.expm1(scale + (1 - order) * logs[still:])
    slow = widths[:still] * (jnp.exp(scale + (2 - order) * logs[:still]) - jnp.exp(logs[:still]))
    return own.at[0].add(slow.sum(axis=0) / rate[0] ** 2).reshape(-1, _GROUP, len(order))


def no_sums(weights: Weights) -> Sums:
    return jnp.zeros((len(weights), 2, *weights.shape[1:]), weights.dtype)


def groups_reaching(lag: Scalar) -> Step:
    """Return the number of groups of modes that outlive a lag."""
    logs, _, still, dead = _rule(lag.dtype)
    return (np.exp(logs[still::_GROUP]).astype(lag.dtype) * lag < dead).sum(dtype=jnp.int32)


def _moments(z: Float[Array, " mode"], count: int) -> tuple[Array, Float[Array, "power mode"]]:
    """Return exp(−z), and the integrals of exp(−z r) r^k over (0, 1) for k below `count`.

    Their recurrence is stable upwards for a large z, and downwards, from a series, for a small one.
    """
    decay, near = jnp.exp(-z), z < _SERIES_BELOW
    small, inverse = jnp.where(near, z, 0), 1 / jnp.where(near, 1, z)
    terms = 1 / np.cumprod(np.arange(count, count + 18.0))
    down = [decay * functools.reduce(lambda x, term: x * small + term, terms[::-1].tolist())]
    up = [(1 - decay) * inverse]
    for k in range(1, count):
        down.insert(0, (small * down[0] + decay) * (1 / (count - k)))
        up.append((k * up[-1] - decay) * inverse)
    return decay, jnp.stack([jnp.where(near, *pair) for pair in zip(down, up, strict=True)])


def recalled(
    weights: Weights,
    sums: Sums,
    last: Scalar,
    powers: Float[Array, "power state"],
    ahead: Float[Array, " node"],
    groups: Step,
) -> tuple[Sums, Float[Array, "node state"], States]:
    """Take in the last step. Return the sums, the past's part at times `ahead`, and its size.

    On that step, of length `last`, f is a polynomial in the share of it that is still to come.
    Only the first `groups` are brought up to date. The others forget within the coming step all
    that they hold, so it does no harm that they are stale.
    """
    logs, _, still, _ = _rule(last.dtype)
    rates = jnp.asarray(np.exp(logs[still:]).reshape(-1, _GROUP), last.dtype)

    def group(i: Step, found: tuple[Sums, Array, States]) -> tuple[Sums, Array, States]:
        z, (u, v) = rates[i] * last, sums[i]
        decay, moments = _moments(z, len(powers) + 1)
        # 1 − decay, without its rounding, which would add up over the steps
        lost, decay, z = (z * moments[0])[:, None], decay[:, None], z[:, None]
        v = v + (z * (decay * u + z * (moments[1:].T @ powers)) - lost * v)
        u = u + (z * (moments[:-1].T @ powers) - lost * u)
        x = ahead[:, None] * rates[i]
        first, second, kept = weights[i] * u, weights[i] * v, jnp.exp(-x)
        past = found[1] + (x * kept) @ first + kept @ second
        new = lax.dynamic_update_index_in_dim(found[0], jnp.stack([u, v]), i, 0)
        return new, past, found[2] + jnp.abs(second).sum(axis=0)

    nothing = jnp.zeros((len(ahead), powers.shape[1]), powers.dtype)
    return lax.fori_loop(jnp.int32(0), groups, group, (sums, nothing, nothing[0]))
