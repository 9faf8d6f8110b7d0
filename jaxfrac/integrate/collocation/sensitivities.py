"""Derivatives of a solution, carried beside it in forward mode.

The steps are held fixed, but for one that ends on a jump of f: that follows its switch, and takes
all later steps along. The derivatives have a say in the steps, as a state at rest would have none.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxfrac._common.types import Function, Scalar, Tree
from jaxfrac.integrate.collocation.error_estimates import Bounds
from jaxfrac.integrate.collocation.past import Past, Window
from jaxfrac.integrate.collocation.solver import (
    Causes,
    Given,
    Now,
    Plan,
    Solver,
    Times,
    with_window,
)
from jaxfrac.integrate.collocation.step import (
    Aim,
    Clock,
    Made,
    Path,
    Quality,
    Setting,
    step,
    tables_of,
)
from jaxfrac.tracing.smooth_pieces import Flags

_LOOSER, _FINEST = 10, 1e-11  # Derivatives may have so many times the error of the states.


def in_directions(function: Function, args: Tree, directions: Tree) -> tuple[Tree, Tree, Tree]:
    """Return a function's result, its change in each direction, and its second result.

    `directions` is like `args` with an axis in front, or has None for a part that stays.
    """

    def where_moving(pick: Function, some: Tree) -> Tree:
        return jax.tree.map(pick, some, args, is_leaf=lambda x: x is None)

    def of_moving(moving: Tree) -> Tree:
        return function(*where_moving(lambda own, x: x if own is None else own, moving))

    moving = where_moving(lambda own, x: None if own is None else x, directions)
    along = functools.partial(jax.jvp, of_moving, (moving,), has_aux=True)
    return jax.vmap(lambda direction: along((direction,)), out_axes=(None, 0, None))(directions)


class Slopes(NamedTuple):
    """The derivatives of the path and of the clock, and the largest that each state's has been."""

    path: Path
    clock: Clock | None
    peaks: Float[Array, "direction state"]


class SensitivitySolver(Solver):
    """Its rows are y, its slope in time, and its slope in each of `count` directions.

    If a step may end on something that moves, one more direction lengthens the step.

    Args:
        changes: The change of each given number in each direction, or None if it stays.
        sizes: The size of what each direction changes.
    """

    def __init__(
        self, plan: Plan, given: Given, bounds: Bounds, changes: Given, sizes: Array
    ) -> None:
        super().__init__(plan, given, bounds)
        self.count, self.has_stops = len(sizes), has_moving_stops(plan)
        self.directions = directions = max(self.count + self.has_stops, 1)
        spare = directions - self.count
        self.sizes = jnp.pad(sizes, (0, spare))
        self.changes: Given = jax.tree.map(
            lambda x: jnp.pad(x, [(0, spare)] + [(0, 0)] * (x.ndim - 1)), changes
        )
        self.timed = self.has_stops or changes.t0 is not None
        tables: Tree = None
        if changes.order is not None:
            tables = in_directions(
                lambda x: (tables_of(x, bounds.span), None), (given.order,), (self.changes.order,)
            )[1]
        self.of_setting = Setting(self.changes.constants, tables, self.changes.dy0)

    @classmethod
    def in_leaves(
        cls, plan: Plan, given: Given, bounds: Bounds, moving: list[int]
    ) -> "SensitivitySolver":
        """Return the solver with a direction for each number in some leaves of `given`."""
        (leaves, structure), dtype = jax.tree.flatten(lax.stop_gradient(given)), given.t0.dtype
        values = jnp.concatenate(
            [jnp.ones(0, dtype), *(jnp.ravel(leaves[i]).astype(dtype) for i in moving)]
        )
        ends = np.cumsum([leaves[i].size for i in moving], dtype=int)
        units = np.split(np.eye(len(values), dtype=dtype), ends, axis=1)
        own = {
            i: jnp.asarray(x.reshape(len(values), *leaves[i].shape), leaves[i].dtype)
            for i, x in zip(moving, units, strict=False)
        }
        changes = jax.tree.unflatten(structure, map(own.get, range(len(leaves))))
        return cls(plan, given, bounds, changes, jnp.where(values == 0, 1, jnp.abs(values)))

    def with_slopes(self, now: Now) -> Now:
        def begun(t0: Scalar, y0: Array, delays: Tree) -> tuple[Tree, None]:
            path, clock, past = self.begun(self.fixed._replace(t0=t0, y0=y0, delays=delays))
            return (path, clock, past and past.records), None

        given, own = self.given, self.changes
        t0, y0 = (
            jnp.zeros((self.directions, *x.shape), x.dtype) if change is None else change
            for x, change in ((given.t0, own.t0), (given.y0, own.y0))
        )
        path, clock, records = in_directions(
            begun, (given.t0, given.y0, given.delays), (t0, y0, own.delays)
        )[1]
        slopes = Slopes(path, clock if self.timed else None, lax.stop_gradient(jnp.abs(path.y)))
        return now._replace(slopes=slopes, past=now.past and now.past._replace(changes=records))

    def rows(self, now: Now, times: Times) -> Float[Array, "column step state"]:
        args = self.given.of_recall, now.path, now.clock
        y, speed = jax.jvp(functools.partial(self.output, *args), (times,), (jnp.ones_like(times),))
        changes = self.changes.of_recall, now.slopes.path, now.slopes.clock
        slopes = in_directions(lambda *x: (self.output(*x, times), None), args, changes)[1]  # type: ignore[call-arg]
        return jnp.concatenate([y[None], speed[None], slopes[: self.count]])

    def stepped(
        self, now: Now, aim: Aim, window: Window | None, h: Scalar
    ) -> tuple[Made, Quality, Tree, Scalar]:
        def with_past(setting: Setting, records: Tree, delays: Tree, *rest: Tree) -> Tree:
            window = now.past and now.past.window(records, delays, self.bounds.span)
            setting = setting._replace(constants=with_window(setting.constants, window))
            made, quality = step(self.pieces, self.bounds, aim, setting, *rest)
            return made._replace(path=made.path._replace(window=window)), quality

        longer = (np.arange(self.directions) == self.count).astype(h.dtype)
        records, of_records = now.past[:2] if now.past else (None, None)
        made, changes, quality = in_directions(
            with_past,
            (self.setting, records, self.given.delays, now.path, now.clock, h),
            (
                self.of_setting,
                of_records,
                self.changes.delays,
                *now.slopes[:2],
                longer if self.has_stops else None,
            ),
        )
        nodes, errors = lax.stop_gradient((changes.nodes, changes.errors))
        peaks = jnp.maximum(now.slopes.peaks, jnp.abs(nodes).max(axis=1))
        relative = jnp.maximum(self.bounds.relative, _FINEST)
        allowed = relative * peaks + quality.allowed / self.sizes[:, None]
        ratios = (jnp.abs(errors) / (_LOOSER * allowed[:, None]))[: self.count]
        return made, quality, (changes, peaks), jnp.where(ratios < np.inf, ratios, 0).max(initial=0)

    def free_shift(self, now: Now, made: Made, clock: Clock) -> Array | int:
        """Return how the end of a step that ends on nothing moves, in each direction."""
        return 0

    def shifted(self, now: Now, made: Made, changes: Tree, causes: Causes) -> tuple[Slopes, Causes]:
        of_made, peaks = changes
        path, clock = of_made.path, of_made.clock if self.timed else None
        if not self.has_stops:
            return Slopes(path, clock, peaks), jax.tree.map(jnp.zeros_like, causes)

        def lateness(of_due: Tree, window: Window | None, clock: Clock) -> tuple[Array, None]:
            """The level of a pulse or of a breaking point is the time since it was due."""
            due = [] if now.pulsed is None else [self.due(of_due, now.pulsed)]
            due += [window.limits] if window else []
            return -clock.to(jnp.concatenate([jnp.zeros(0, clock.h.dtype), *due])), None

        args = self.given.of_due, made.path.window, made.clock
        known = in_directions(lateness, args, (self.changes.of_due, path.window, clock))[1]
        levels, active = jnp.concatenate([known, of_made.levels], axis=1), jnp.concatenate(causes)
        shifts = -levels / levels[-1]
        shifts = jnp.where(active & jnp.isfinite(shifts), shifts, 0)
        first = active & (jnp.cumsum(active) == 1)
        shift = jnp.where(first, shifts, 0).sum(axis=1)
        shift = (
            jnp.where(active.any(), shift, self.free_shift(now, made, of_made.clock)).at[-1].set(-1)
        )
        # Of causes at one time, those that move in another way get a step of their own.
        apart = jnp.abs(shifts - shift[:, None]) > 1e-6 * jnp.abs(shifts + shift[:, None])
        ends = np.cumsum([len(x) for x in causes[:-1]])
        waiting = Causes(*jnp.split(active & apart[:-1].any(axis=0), ends))
        path, clock = jax.tree.map(
            lambda x: x + jnp.expand_dims(shift, range(1, x.ndim)) * x[-1], (path, clock)
        )
        return Slopes(path, clock, peaks), waiting

    def slopes_leapt(
        self, slopes: Slopes, made: Made, t: Scalar, fired: Flags, due: Array
    ) -> Slopes:
        def leapt(constants: Tree, path: Path, clock: Clock) -> tuple[Path, Array]:
            moving = clock.time + clock.rest
            return self.leapt(constants, path, t + (moving - lax.stop_gradient(moving)), fired, due)

        args = self.given.of_applied, made.path, made.clock
        path = in_directions(leapt, args, (self.changes.of_applied, *slopes[:2]))[1]
        return slopes._replace(path=path)

    def slopes_recorded(self, past: Past, slopes: Slopes) -> Past:
        each: Function = jax.vmap(self.recorded, (0, None, 0, 0))
        return past._replace(changes=each(past.changes, past.length, slopes.path, slopes.clock))

    def stamp(self, t: Scalar, slopes: Slopes) -> Array:
        assert slopes.clock
        return jnp.append(t, (slopes.clock.time + slopes.clock.rest)[: self.count])


def has_moving_stops(plan: Plan) -> bool:
    """Say whether a step may end on a switch, an event or a breaking point."""
    return bool(len(plan.pieces.of_state) or plan.pulses or plan.lagging)
