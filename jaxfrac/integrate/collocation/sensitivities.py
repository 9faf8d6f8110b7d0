"""Derivatives of a solution, carried beside it in forward mode.

The steps are held fixed, but for one that ends on a jump of f: that follows its switch, and takes
all later steps along. The derivatives have a say in the steps, as a state at rest would have none.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxfrac._common.types import Function, Scalar, Tree
from jaxfrac.integrate.collocation.error_estimates import Bounds
from jaxfrac.integrate.collocation.solver import Given, Now, Plan, Solver, Times, rows_of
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


def _in_directions(function: Function, args: Tree, directions: Tree) -> tuple[Tree, Tree, Tree]:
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


class SensitivitySolver(Solver):
    """Its rows are y, its slope in time, and its slope in each number of the `moving` leaves."""

    def __init__(self, plan: Plan, given: Given, bounds: Bounds, moving: list[int]) -> None:
        super().__init__(plan, given, bounds)
        (leaves, structure), dtype = jax.tree.flatten(self.fixed), given.t0.dtype
        self.switches = bool(len(self.pieces.of_state) or self.pulses)
        values = jnp.concatenate(
            [jnp.ravel(leaves[i]).astype(dtype) for i in moving] or [jnp.ones(0, dtype)]
        )
        # If there are switches, a last direction lengthens the step.
        self.count = len(values)
        self.units = units = np.eye(max(self.count + self.switches, 1), self.count + 1, dtype=dtype)
        self.sizes = jnp.pad(
            jnp.where(values == 0, 1, jnp.abs(values)), (0, len(units) - self.count)
        )
        parts = np.split(units, np.cumsum([leaves[i].size for i in moving], dtype=int), axis=1)
        own = {
            i: jnp.asarray(x.reshape(-1, *leaves[i].shape), leaves[i].dtype)
            for i, x in zip(moving, parts, strict=False)
        }
        self.changes: Given = jax.tree.unflatten(structure, map(own.get, range(len(leaves))))
        self.timed = self.switches or self.changes.t0 is not None
        tables: Tree = None
        if self.changes.order is not None:
            tables = _in_directions(
                lambda x: (tables_of(x, bounds.span), None), (given.order,), (self.changes.order,)
            )[1]
        self.of_setting = Setting(self.changes.constants, tables, self.changes.dy0)

    def start(self) -> Now:
        args = self.given.t0, self.given.y0
        directions = tuple(
            jnp.zeros((len(self.units), *x.shape), x.dtype) if own is None else own
            for x, own in zip(args, (self.changes.t0, self.changes.y0), strict=True)
        )
        path, clock = _in_directions(lambda *x: (self.begun(*x), None), args, directions)[1]
        peaks = lax.stop_gradient(jnp.abs(path.y))
        return super().start()._replace(slopes=(path, clock if self.timed else None, peaks))

    def rows(self, now: Now, times: Times) -> Float[Array, "column step state"]:
        y, speed = jax.jvp(functools.partial(rows_of, *now[:2]), (times,), (jnp.ones_like(times),))
        slopes = _in_directions(lambda a, b: (rows_of(a, b, times), None), now[:2], now.slopes[:2])[
            1
        ]
        return jnp.concatenate([y[None], speed[None], slopes[: self.count]])

    def stepped(self, now: Now, aim: Aim, h: Scalar) -> tuple[Made, Quality, Tree, Scalar]:
        longer = jnp.asarray(self.units[:, -1]) if self.switches else None
        made, changes, quality = _in_directions(
            functools.partial(step, self.pieces, self.bounds, aim),
            (self.setting, *now[:2], h),
            (self.of_setting, *now.slopes[:2], longer),
        )
        nodes, errors = lax.stop_gradient((changes.nodes, changes.errors))
        peaks = jnp.maximum(now.slopes[2], jnp.abs(nodes).max(axis=1))
        allowed = (
            jnp.maximum(self.bounds.relative, _FINEST) * peaks
            + quality.allowed / self.sizes[:, None]
        )
        ratios = (jnp.abs(errors) / (_LOOSER * allowed[:, None]))[: self.count]
        return made, quality, (changes, peaks), jnp.where(ratios < np.inf, ratios, 0).max(initial=0)

    def shifted(self, now: Now, step: Made, changes: Tree, switches: Flags) -> tuple[Tree, Flags]:
        (made, peaks), waiting = changes, jnp.zeros_like(switches)
        path, clock = made.path, made.clock if self.timed else None
        if not self.switches:
            return (path, clock, peaks), waiting
        levels = made.levels
        if (pulsed := now.pulsed) is not None:  # A pulse's level is the time since it was due.

            def since(constants: list[Array], clock: Clock) -> tuple[Array, None]:
                return -clock.to(self.due(constants, pulsed)), None

            own = _in_directions(
                since, (self.given.more[0], step.clock), (self.changes.more[0], clock)
            )
            levels = jnp.concatenate([own[1], levels], axis=1)
        delays = -levels / levels[-1]
        delays = jnp.where(switches & jnp.isfinite(delays), delays, 0)
        first = switches & (jnp.cumsum(switches) == 1)
        delay = jnp.where(first, delays, 0).sum(axis=1).at[-1].set(-1)
        # Of switches at one time, those that move in another way get a step of their own.
        apart = jnp.abs(delays - delay[:, None]) > 1e-6 * jnp.abs(delays + delay[:, None])
        waiting = switches & apart[:-1].any(axis=0)
        path, clock = jax.tree.map(
            lambda x: x + jnp.expand_dims(delay, range(1, x.ndim)) * x[-1], (path, clock)
        )
        if now.pulsed is not None:
            due = self.due(self.fixed.more[0], now.pulsed)
            chosen = (switches & ~waiting)[: len(now.pulsed)]

            def leapt(constants: list[Array], path: Path, clock: Clock) -> tuple[Path, None]:
                t = clock.time + clock.rest
                t = due.min() + (t - lax.stop_gradient(t))
                return self.leapt(constants, path, t, chosen, due), None

            args = self.given.more[1], step.path, step.clock
            path = _in_directions(leapt, args, (self.changes.more[1], path, clock))[1]
        return (path, clock, peaks), waiting
