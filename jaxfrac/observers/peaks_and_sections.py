"""Observers of the points that a bifurcation diagram shows: peaks, and crossings of a section."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxfrac._common.types import Rows, Scalar, States, Step, Steps, Tree
from jaxfrac.integrate.observer import Observer
from jaxfrac.integrate.result import Result
from jaxfrac.integrate.run import Run
from jaxfrac.integrate.segment import TIE, Segment
from jaxfrac.integrate.stages import Stages
from jaxfrac.observers.formulas import Formula, bound
from jaxfrac.observers.saved_steps import Saves, record
from jaxfrac.problem import Problem, system_of
from jaxfrac.problem.systems import periods_of
from jaxfrac.solvers.interpolation import lagrange_weights
from jaxfrac.tracing.switches import Switches

Around = Float[Array, "step neighbour state"]
Height = Callable[[Scalar, States], Array]


class Points(NamedTuple):
    """Points padded with NaN, and the last values. Too many for their room overwrite the first."""

    values: Float[Array, "point ..."]
    number: Int[Array, " *state"]
    last: States


def _kept(values: Array, count: Array, hits: Array, new: Array) -> tuple[Array, Array]:
    """Append the hits, for all columns or for each. No two are neighbours, so steps go in pairs."""
    new, hits = jnp.where(hits[::2], new[::2], new[1::2]), hits[::2] | hits[1::2]
    rows = count % len(values) + jnp.cumsum(hits, 0, count.dtype) - 1
    rows = jnp.where(hits, jnp.where(rows < len(values), rows, rows - len(values)), len(values))
    places = (rows, jnp.arange(len(count))) if count.ndim else rows[:, 0]
    return values.at[places].set(new, mode="drop"), count + hits.sum(0, count.dtype).squeeze()


def _sliding(
    run: Run, window: Saves, width: int, start: Tree, see: Callable[..., Tree]
) -> Observer:
    """Observe each `width` successive steps of the window, as see(*seen, step of the last, ...)."""

    def see_block(seen: Tree, segment: Segment) -> Tree:
        (found, last, tail), steps, ys = seen, segment.steps, segment.rows
        rows = jnp.concatenate([tail, ys])
        around = jnp.stack([rows[i : i + len(ys)] for i in range(width)], axis=1)
        inside = window.spans(steps) & window.spans(steps + 1 - width)
        inside &= jnp.isfinite(around).all(axis=(1, 2))
        last = lax.dynamic_index_in_dim(ys, window.last - steps[0], keepdims=False)
        return see(*found, steps, around, inside), last, rows[1 - width :]

    def finish(seen: Tree, failed_at: Step) -> Points:
        return Points(seen[0][0], seen[0][1], jnp.where(failed_at < 0, seen[1], jnp.nan))

    tail = jnp.broadcast_to(run.first_row, (width - 1, len(run.first_row)))
    return Observer(window.first, window.last, (start, run.first_row, tail), see_block, finish)


def peaks(run: Run, window: Saves, room: int) -> Observer:
    """Observe each state's local maxima, or its last value if it has none."""
    states = len(run.problem.y0)

    def see(values: Array, count: Array, steps: Steps, around: Around, inside: Array) -> Tree:
        before, top, after = (around[:, i, :states] for i in range(3))
        hits = (top > before) & (top >= after) & inside[:, None]
        if run.problem.scheme.flow:  # The vertex of the parabola through the three points.
            rise, fall = top - before, top - after
            vertex = top + jnp.nan_to_num((rise - fall) / (rise + fall) * (rise - fall) / 8)
            if near := run.layout.jumps(around[:, 1:]):  # There, take the highest that is known.
                ends = jnp.where(
                    near.jumped[..., None], jnp.maximum(near.before, near.after), -jnp.inf
                )
                highest = jnp.maximum(top, ends.max(axis=1)[:, :states])
                vertex = jnp.where(near.jumped.any(axis=1)[:, None], highest, vertex)
            top = vertex
        return _kept(values, count, hits, top)

    def finish(seen: Tree, failed_at: Step) -> Points:
        values, count, last = sliding.finish(seen, failed_at)
        last = last[:states]
        return Points(values.at[0].set(jnp.where(count > 0, values[0], last)), count, last)

    empty = jnp.full((room, states), jnp.nan, run.first_row.dtype), jnp.zeros(states, "int32")
    sliding = _sliding(run, window, 3, empty, see)
    return sliding._replace(finish=finish)


def crossings(
    run: Run, window: Saves, room: int, height: Height, shown: Callable[[Array], Array]
) -> Observer:
    """Observe where `height` rises through zero: what is `shown` of the rows, and the step."""
    system, layout = system_of(run.problem, 1), run.layout
    width, flow = layout.width, layout.is_flow
    switches = Switches(height, system.time(0), run.first_row[:width])

    def heights(n: Step, ys: Rows) -> Float[Array, " point"]:
        """Return them at four steps, and with events just before and after those in the middle."""
        times = system.time(n - jnp.arange(3, -1, -1))
        if own := layout.jumps(ys[2]):
            ends = jnp.stack(own.sides)
            times = jnp.append(times, jnp.full(2, system.time(n - 2 + own.share)))
            ys = jnp.concatenate([ys[:, :width], ends])
        plain = jax.vmap(height)(times, ys).ravel()
        if not switches.wrap:
            return plain
        # A phase jumps back as it wraps. On the smooth piece to either side, it rises as usual.
        left, right = (
            jax.vmap(switches.continued, (None, 0, 0))((times[i], ys[i]), times, ys).ravel()
            for i in (1, 2)
        )
        return jnp.where(left[1] == left[2], plain, jnp.where(_rises(right), right, left))

    def see(values: Array, count: Step, steps: Steps, around: Around, inside: Array) -> Tree:
        near = jax.vmap(heights)(steps, around)
        hits = inside & _rises(near.T)
        share = _root(near.T[:4]) if flow else jnp.ones(len(steps), near.dtype)
        points: Tree = sum(
            w[:, None] * around[:, i, :width] for i, w in enumerate(lagrange_weights(share))
        )
        own, nearby = layout.jumps(around[:, 2]), layout.jumps(around[:, 1:])
        if flow and own and nearby:
            close = nearby.jumped.any(axis=1)
            rises, at, tie = _root_beside_jump(near.T, own.share)
            hits, share = jnp.where(close, inside & rises, hits), jnp.where(close, at, share)
            points = jnp.where(close[:, None], own.within(around[:, 1, :width], at, tie), points)
        since = (steps - 2 - window.first) + share
        new = jnp.column_stack([shown(points), since]).astype(values.dtype)
        return _kept(values, count, hits[:, None], new)

    empty = jnp.full((room, len(shown(run.first_row[:width])) + 1), jnp.nan), jnp.int32(0)
    return _sliding(run, window, 4, empty, see)


def _root_beside_jump(near: Float[Array, "6 step"], share: Array) -> tuple[Array, Array, Array]:
    """Say whether the lines to and from a jump rise through zero, where, and the tie for `within`.

    A section on an event's own threshold sees the states before it, and any other those after.
    """
    _, start, end, _, before, after = near
    touched = (before >= -TIE * (before - start)) & (after < -TIE * (before - start))
    early = (start < 0) & ((before >= 0) | touched)
    leaps = (before < 0) & (after >= 0)
    first = share * jnp.clip(jnp.nan_to_num(start / (start - before)), 0, 1)
    last = share + (1 - share) * jnp.clip(jnp.nan_to_num(after / (after - end)), 0, 1)
    at = jnp.select([early, leaps], [first, share], last)
    return early | leaps | ((after < 0) & (end >= 0)), at, jnp.where(early & touched, -TIE, TIE)


def _rises(near: Float[Array, "4 ..."]) -> Bool[Array, "..."]:
    return (near[1] < 0) & (near[2] >= 0)


def _root(near: Float[Array, "4 step"]) -> Float[Array, " step"]:
    """Return where the cubic through four heights is zero between the middle two."""
    x, slope = jnp.zeros_like(near[0]), near[2] - near[1]
    for _ in range(7):
        cubic = sum(w * height for w, height in zip(lagrange_weights(x), near, strict=True))
        x = jnp.clip(x - jnp.nan_to_num(cubic / slope), 0, 1)
    return x


def diagram(run: Run, settings: tuple[Saves, Formula | None, int]) -> Stages:
    """Keep a window's crossings of a section or else its peaks, given the room for them."""
    window, section, room = settings
    problem, states = run.problem, len(run.problem.y0)
    if section is None:
        observer = peaks(run, window, room)
    else:
        height = bound(problem, section)
        observer = crossings(run, window, room, height, lambda rows: rows[..., :states])

    def of_states(result: Result) -> Result:
        values, number, last = result.value
        values = wrapped(problem, values[:, :states].astype(run.first_row.dtype))
        return result.with_value(Points(values, number, last[:states]))

    return run.observed_by(observer).then(of_states)


def settled(run: Run, window: Saves) -> Stages:
    """Keep a window's states."""
    return record(run.showing_states(), window).then(
        lambda result: result.with_value(wrapped(run.problem, result.value))
    )


def wrapped(problem: Problem, ys: Rows) -> Rows:
    """Return the states with each angle in [0, period). One that is all but whole is 0."""
    if not problem.model.language.angles:
        return ys
    periods = periods_of(problem).astype(ys.dtype)
    turns = jnp.floor(ys / periods + 1e-6)
    return jnp.where(jnp.isfinite(periods), jnp.maximum(ys - turns * periods, 0), ys)
