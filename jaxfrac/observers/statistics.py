"""Observers that sum up a stretch of a run: its extremes and means, and its loops."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Int

from jaxfrac._common.types import Numbers, States, Step, Tree, Truth
from jaxfrac.integrate.observer import Observer, together
from jaxfrac.integrate.result import Result
from jaxfrac.integrate.run import Run
from jaxfrac.integrate.segment import Segment
from jaxfrac.integrate.stages import Stages
from jaxfrac.observers.peaks_and_sections import Points, crossings
from jaxfrac.observers.saved_steps import Saves, saved
from jaxfrac.problem.systems import periods_of

MOST_POINTS = 2048  # So many steps of a map, or loops of a flow, show all there is to see.
_SMOOTH = 12  # With fewer steps per loop, the crossings of a section are known only roughly.
ByPart = Numbers  # (part, state), after the member once a tile is back in NumPy


class Parts(NamedTuple):
    """Of each equal part of a window: extremes, mean, mean size and largest change in a step."""

    low: ByPart
    high: ByPart
    mean: ByPart
    size: ByPart
    speed: ByPart


class Stretch(NamedTuple):
    """What is kept of an orbit, in which each angle is followed by its cosine and its sine.

    Multiplied by `weights`, all values are of a size. They leave out each phase that runs on, and
    the cosine and sine of one that does not. The `loops` are rough unless the orbit is `smooth`.
    """

    quarters: Parts
    weights: States
    tail: Numbers
    smooth: Truth
    loops: Points


def parts(run: Run, window: Saves, count: int) -> Observer:
    """Observe `count` parts, which end with the window. A run that fails gives NaN."""
    length = window.size // count
    firsts = window.last + 1 - length * np.arange(count, 0, -1, dtype=np.int32)[:, None, None]

    def see(seen: tuple[Parts, States], segment: Segment) -> tuple[Parts, States]:
        steps, ys = segment.steps, segment.values
        inside = (steps[:, None] >= firsts) & (steps[:, None] < firsts + length)
        old, speeds = seen[0], jnp.abs(jnp.diff(ys, axis=0, prepend=seen[1][None]))
        return Parts(
            jnp.minimum(old.low, jnp.where(inside, ys, jnp.inf).min(axis=1)),
            jnp.maximum(old.high, jnp.where(inside, ys, -jnp.inf).max(axis=1)),
            old.mean + jnp.where(inside, ys / length, 0).sum(axis=1),
            old.size + jnp.where(inside, jnp.abs(ys) / length, 0).sum(axis=1),
            jnp.maximum(old.speed, jnp.where(inside, speeds, 0).max(axis=1)),
        ), ys[-1]

    def finish(seen: tuple[Parts, States], failed_at: Step) -> Parts:
        return Parts(*(jnp.where(failed_at < 0, x, jnp.nan) for x in seen[0]))

    start = Parts(
        *(jnp.full((count, len(run.first_row)), x, float) for x in (np.inf, -np.inf, 0, 0, 0))
    )
    return Observer(window.first - 1, window.last, (start, run.first_row), see, finish)


def outline(run: Run, window: Saves) -> Stages:
    """Keep the least, mean and greatest values of each half, as (half, statistic, state).

    The values on both sides of a jump count towards the extremes.
    """
    states = len(run.problem.y0)
    own = parts(run.showing_states(), window, 2)

    def views(segment: Segment) -> list[Segment]:
        sides = segment.sides
        each = [segment.values, sides.before, sides.after] if sides else [segment.values]
        return [segment.of_values(values[:, :states]) for values in each]

    def see(seen: list[Tree], segment: Segment) -> list[Tree]:
        return [own.see(*pair) for pair in zip(seen, views(segment), strict=True)]

    def finish(seen: list[Tree], failed_at: Step) -> Array:
        found = [own.finish(x, failed_at) for x in seen]
        low = jnp.stack([x.low for x in found]).min(axis=0)
        high = jnp.stack([x.high for x in found]).max(axis=0)
        return jnp.stack([low, found[0].mean, high], axis=1)

    start = [own.start] * len(views(run.first_segment))
    return run.observed_by(Observer(own.first, own.last, start, see, finish))


def _rhythm(run: Run, window: Saves) -> Observer:
    """Observe how often each state rises through its mean so far, and how uneven the gaps are."""

    def see(seen: Tree, segment: Segment) -> Tree:
        steps, ys = segment.steps, segment.values
        total, below, count, first, latest, squares = seen
        inside = window.spans(steps)[:, None]
        total += jnp.where(inside, ys, 0).sum(axis=0)
        under = ys < total / (jnp.minimum(steps[-1], window.last) - window.first + 1)
        rising = inside & jnp.concatenate([below[None], under[:-1]]) & ~under
        # Rises in one block count as one gap. Where there are several, the orbit is not smooth.
        at = jnp.where(rising, steps[:, None], latest).max(axis=0)
        squares += jnp.where(count > 0, at - latest, 0) ** 2 / jnp.maximum(rising.sum(axis=0), 1)
        first = jnp.where(count > 0, first, at)
        return total, under[-1], count + rising.sum(axis=0), first, at, squares

    def finish(seen: Tree, failed_at: Step) -> tuple[Int[Array, " state"], States]:
        count, first, latest, squares = seen[2:]
        return count, jnp.sqrt(jnp.maximum(squares * (count - 1) / (latest - first) ** 2 - 1, 0))

    zero = jnp.zeros(len(run.first_row))
    return Observer(window.first, window.last, (zero, zero > 0, *[zero] * 4), see, finish)


def units(low: States, high: States, y0: States) -> States:
    """Return the size of each state. One that starts at 0 may hold rounding alone."""
    sizes = jnp.abs(jnp.stack([low, high, y0])).max(axis=0)
    least = jnp.where(sizes.any(), 1e-6 * sizes.max(), 1)
    return jnp.where(y0 == 0, jnp.maximum(sizes, least), sizes)


def stretch(run: Run, settings: tuple[Saves, tuple[float, ...]]) -> Result:
    """Sum up a window of states with the given periods: inf for most, and 0 for a clock.

    The value is a `Stretch` and each state's `units`. A flow is run twice, since its loops
    start where the liveliest state rises through its mean.
    """
    window = settings[0]
    periods: Numbers = np.array(settings[1])
    angles, flow = np.flatnonzero((periods > 0) & (periods < np.inf)), run.problem.scheme.flow
    states, own = (
        len(periods),
        periods_of(run.problem) if run.problem.model.language.angles else None,
    )
    periods = periods if own is None else jnp.where(jnp.isfinite(own), own, periods)

    def shown(ys: Array) -> Array:
        ys = ys[..., :states]
        turns = ys[..., angles] * (2 * np.pi / periods[angles]).astype(ys.dtype)
        return jnp.concatenate([ys, jnp.cos(turns), jnp.sin(turns)], axis=-1) if angles.size else ys

    def of_shown(*observers: Observer) -> Observer:
        return together(*observers).through(lambda segment: segment.of_values(shown(segment.rows)))

    first = shown(run.first_row)
    like = run._replace(whole_first_row=first).showing(len(first))
    tail = saved(like, window._replace(first=max(window.first, window.last + 1 - MOST_POINTS)))
    second = _rhythm(like, window) if flow else tail
    result = run.showing_states().observed_by(of_shown(parts(like, window, 4), second)).complete()
    quarters, other = result.value
    low, high = quarters.low.min(axis=0), quarters.high.max(axis=0)
    known = low[:states], high[:states], run.first_row[:states]
    runs = (high - low)[:states] > periods
    weights = jnp.concatenate([~runs / units(*(x * ~runs for x in known)), *[runs[angles]] * 2])
    if not flow:
        none = Points(jnp.zeros((1, len(weights) + 1)), jnp.int32(0), low)
        return result.with_value(
            (Stretch(quarters, weights, other, jnp.bool_(False), none), units(*known))
        )
    (count, uneven), spans = other, weights * (high - low)
    lively = (spans > 0.01 * spans.max()) & (count >= 3)
    # A spiky state may skip the small loops. Of the even ones, take that with most.
    ranks = jnp.maximum(uneven, 0.2) - 1e-6 * count / window.size
    main = jnp.where(lively, ranks, jnp.inf).argmin()
    level = jnp.where(lively.any(), quarters.mean.mean(axis=0)[main], jnp.nan)
    is_main = jnp.arange(len(weights)) == main
    room = min(MOST_POINTS, window.size // _SMOOTH + run.block)

    def height(t: Array, row: Array) -> Array:
        return (jnp.where(is_main, shown(row), 0).sum() - level)[None]

    loops = together(crossings(run, window, room, height, shown), of_shown(tail))
    found, (last,) = run.observed_by(loops).complete().value
    smooth = found.number * _SMOOTH <= window.size
    return result.with_value((Stretch(quarters, weights, last, smooth, found), units(*known)))
