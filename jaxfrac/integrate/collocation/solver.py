"""A run, step by step, and the solution between its steps."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxfrac._common.trees import chosen
from jaxfrac._common.types import Numbers, Rows, Scalar, States, Tree, Truth
from jaxfrac.integrate.collocation import polynomials as p
from jaxfrac.integrate.collocation import step as s
from jaxfrac.integrate.collocation.error_estimates import Bounds
from jaxfrac.integrate.collocation.pulses import Latest, Pulses, tie
from jaxfrac.integrate.collocation.step_control import Pace, Tally, continued
from jaxfrac.integrate.collocation.switch_location import Piece, just_after
from jaxfrac.integrate.status import Status
from jaxfrac.kernels import modes
from jaxfrac.schemes.base import System
from jaxfrac.tracing.smooth_pieces import BySwitch, Flags, Pieces

Times = Float[Array, " step"]
_AT_A_CORNER = 0.003  # of the allowed error. Elsewhere a step's end is far better than its middle.


class Plan(NamedTuple):
    """What is static in a run: f, its pulses, the `most` attempts, and any longest step."""

    pieces: Pieces
    pulses: Pulses | None
    most: int
    max_step: float | None = None


class Given(NamedTuple):
    """The numbers that a solution depends on. `constants` are those of f, and `more` of pulses."""

    constants: list[Array]
    order: States
    t0: Scalar
    y0: States
    dy0: States
    more: tuple[list[Array], ...] = ()


class Now(NamedTuple):
    """A run between two attempts. The modes `held` by the switches were read at `read_at`."""

    path: s.Path
    clock: s.Clock
    slopes: Tree
    held: BySwitch
    read_at: Scalar
    pace: Pace
    tally: Tally
    pulsed: Array | None  # the time up to which each event has had its pulses


def read_system(
    system: System, y0: States, tolerance: Numbers, end: Scalar
) -> tuple[Pieces, Given, Bounds]:
    """Return a `Solver`'s arguments."""
    order = jnp.broadcast_to(system.order, y0.shape)
    pieces, constants = Pieces.of(system.f, system.t0, y0)
    relative, absolute, end, t0 = lax.stop_gradient((*system.cast(tolerance), end, system.t0))
    given = Given(constants, order, system.t0, y0, system.dy0)
    return pieces, given, Bounds(relative, absolute, jnp.where(end > t0, end - t0, 1), end)


def rows_of(path: s.Path, clock: s.Clock, times: Times) -> Rows:
    """Return y at times within the last step."""
    rows = p.along(path.curve, 1 + clock.to(times) / clock.h)
    return path.latest.shown(rows, times) if path.latest else rows


class Solver:
    """One run. Its steps depend on no time that is asked for."""

    def __init__(self, plan: Plan, given: Given, bounds: Bounds) -> None:
        self.pieces, self.pulses, self.most, self.max_step = plan
        self.given, self.bounds = given, bounds
        self.setting = s.Setting(given.constants, s.tables_of(given.order, bounds.span), given.dy0)
        self.fixed: Given = lax.stop_gradient(given)
        self.shortest = bounds.span * float(modes.shortest_lag(given.t0.dtype) / p.NODES[0])

    def begun(self, t0: Scalar, y0: States) -> tuple[s.Path, s.Clock]:
        values = jnp.zeros((p.COUNT, len(y0)), y0.dtype)
        sums = modes.no_sums(self.setting.tables.weights)
        latest = Latest.none(t0, y0) if self.pulses else None
        path = s.Path(y0, y0, sums, values, jnp.concatenate([y0[None], values]), latest)
        return path, s.Clock(t0, 0 * t0, self.bounds.span)

    def start(self) -> Now:
        constants, _, t0, y0, *_ = self.fixed
        path, clock = self.begun(self.given.t0, self.given.y0)
        t, zero, yes = just_after(t0) + self.shortest, jnp.int32(0), jnp.bool_(True)
        held, h = self.pieces(constants, t, y0).modes, 1e-4 * self.bounds.span
        status = jnp.where(jnp.isfinite(y0).all(), zero, int(Status.BAD_START))
        tally = Tally(status, zero, zero, zero, zero, jnp.zeros(len(held), bool))
        pace, pulsed = Pace(h, path.values, yes, yes, ~yes, 0 * h), None
        if self.pulses:
            pulsed = jnp.full_like(self.pulses.due(self.fixed.more[0], t0), t0)
        return Now(path, clock, None, held, t, pace, tally, pulsed)

    def due(self, constants: list[Array], pulsed: Array) -> Array:
        """Return when each event is next due."""
        assert self.pulses
        return jnp.diagonal(jax.vmap(functools.partial(self.pulses.due, constants))(pulsed))

    def leapt(
        self, constants: list[Array], path: s.Path, t: Scalar, fired: Flags, due: Array
    ) -> s.Path:
        """Return the path after the pulses that are `fired`."""
        assert self.pulses and path.latest
        y = self.pulses.applied(constants, fired, due, t, path.y)
        later = jnp.where(fired.any(), jnp.concatenate([t[None], path.y, y]), path.latest.later)
        latest = Latest(y - path.y, path.latest.earlier, later)
        return path._replace(y=y, base=y + (path.base - path.y), latest=latest)

    def reach(self, now: Now, times: Times) -> tuple[Now, Array]:
        """Go on to the last of some rising times. Return `rows` there, or NaN after a failure."""
        times = jnp.minimum(lax.stop_gradient(times), self.bounds.end) + (
            times - lax.stop_gradient(times)
        )

        def filled(now: Now, rows: Array, open_: Array) -> Array:
            return jnp.where(open_[:, None], self.rows(now, times), rows)

        def turn(state: tuple[Now, Array, Array]) -> tuple[Now, Array, Array]:
            return self.attempt(state[0]), filled(*state), state[0].clock.to(times) > 0

        def goes_on(state: tuple[Now, Array, Array]) -> Truth:
            return (state[0].tally.status == 0) & (state[0].clock.to(times[-1]) > 0)

        with jax.default_matmul_precision("highest"):
            empty = jnp.zeros_like(jax.eval_shape(self.rows, now, times))
            now, *rest = lax.while_loop(goes_on, turn, (now, empty, jnp.ones(len(times), bool)))
            return now, jnp.where(now.clock.to(times)[:, None] <= 0, filled(now, *rest), np.nan)

    def rows(self, now: Now, times: Times) -> Rows:
        return rows_of(now.path, now.clock, times)

    def stepped(self, now: Now, aim: s.Aim, h: Scalar) -> tuple[s.Made, s.Quality, Tree, Scalar]:
        """Return a step, its quality, its derivatives, and their error."""
        aim = aim._replace(groups=aim.groups * (self.fixed.order != 1).any())
        return *s.step(self.pieces, self.bounds, aim, self.setting, *now[:2], h), None, 0 * h

    def shifted(self, now: Now, made: s.Made, changes: Tree, switches: Flags) -> tuple[Tree, Flags]:
        """Return the derivatives after a step that ends on `switches`, and those that must wait.

        The events come before the switches of f.
        """
        return None, jnp.zeros_like(switches)

    def attempt(self, now: Now) -> Now:
        """Try a step, and choose the next."""
        (before, clock), pace, bounds = lax.stop_gradient(now[:2]), now.pace, self.bounds
        if self.max_step is not None:  # A step may be stretched by a hundredth to reach a stop.
            pace = pace._replace(h=jnp.minimum(pace.h, self.max_step / 1.01))
        piece = Piece(self.pieces, self.fixed.constants, now.held)
        t, ends = jnp.maximum(clock.time, now.read_at), 1.01 * pace.h >= clock.to(bounds.end)
        target = jnp.where(ends, bounds.end, clock.later(pace.h).time)
        found, stop, after = piece.first_stop(clock.time, t, target, before.y)
        found &= clock.to(stop) <= 1.01 * pace.h  # A step may be below the rounding of t.
        pulses = jnp.zeros(0, bool)
        if now.pulsed is not None:
            due = self.due(self.fixed.more[0], now.pulsed)
            first, limit = due.min(), jnp.where(found, jnp.minimum(stop, bounds.end), bounds.end)
            comes = (first <= limit + tie(limit)) & (ends | (clock.to(first) <= 1.01 * pace.h))
            pulses, found = comes & (due <= first + tie(first)), found | comes
            stop, after = chosen(comes, (first, first + 2 * tie(first)), (stop, after))
        stop = jnp.where(found, jnp.minimum(stop, bounds.end), bounds.end)
        h = jnp.maximum(jnp.where(found | ends, clock.to(stop), pace.h), self.shortest)

        groups = modes.groups_reaching(h * float(p.NODES[0]) / bounds.span)
        aim = s.Aim(now.held, pace.guess, groups, pace.fresh, pace.longest)
        result, quality, changes, of_slopes = self.stepped(now, aim, h)
        made = lax.stop_gradient(result)

        resolution = jnp.finfo(h.dtype).eps * (t - self.fixed.t0)
        tiny = h < 100 * jnp.maximum(self.shortest, resolution)
        strict = _AT_A_CORNER * quality.allowed + quality.noise
        allowed = jnp.where(piece.bends(before.y, made), strict, quality.allowed)
        error = jnp.maximum((jnp.abs(made.errors) / allowed).max(), ~tiny * of_slopes)
        sound = quality.converged & jnp.isfinite(error) & jnp.isfinite(made.path.base).all()
        crossing, least = piece.crossing(made, quality), jnp.minimum(h, pace.h) <= self.shortest
        # No step resolves the start of t^order, but the shortest soon leaves no trace.
        forced = least & ~quality.explodes & (pace.forced | (error * bounds.relative < 1e-3))
        taken = sound & (((error <= 1) & ~crossing.too_far) | forced)

        t, y = jnp.where(found, after, jnp.maximum(made.clock.time, t)), made.path.y
        crossed = taken & (crossing.switches | (found & piece.switched(t, y)))
        switches, jumps = crossed.any(), crossed.any() & piece.jumps(t, y, quality.allowed)
        slopes, waiting = self.shifted(now, made, changes, jnp.append(pulses, crossed & jumps))
        pulses, waiting, pulsed = pulses & ~waiting[: len(pulses)], waiting[len(pulses) :], None
        if now.pulsed is not None:
            path = self.leapt(self.given.more[1], result.path, stop, pulses & taken, due)
            result, y = result._replace(path=path), lax.stop_gradient(path.y)
            switches |= taken & pulses.any()
            pulsed = jnp.where(taken & pulses, due, now.pulsed)
        held = jnp.where(switches, piece.next_modes(t, y, waiting), now.held)
        exact = jnp.where(found | ends, jnp.stack([stop - made.clock.time, -made.clock.rest]), 0)
        later = s.Clock(result.clock.time + exact[0], result.clock.rest + exact[1], h)

        wanted = h * pace.factor(self.fixed.order, error, sound)
        wanted = jnp.where(
            taken & (h < pace.h) & (wanted >= h), jnp.maximum(wanted, pace.h), wanted
        )
        wanted = jnp.where(sound & (error <= 1) & ~taken, crossing.share * h, wanted)
        if self.max_step is not None:
            wanted = jnp.minimum(wanted, self.max_step)
        wanted, fresh = jnp.maximum(wanted, self.shortest), jnp.where(taken, switches, pace.fresh)
        values, last = chosen(taken, (made.path.values, h), (before.values, clock.h))
        # At the shortest step, Newton's method goes on from where it is, with a new matrix.
        again = least & ~quality.converged & jnp.isfinite(made.path.values).all()
        guess = jnp.where(again, made.path.values, continued(values, ~fresh * wanted / last))
        forced = jnp.where(taken, switches | (pace.forced & least), pace.forced)
        pace = Pace(wanted, guess, fresh, forced, ~taken, jnp.maximum(pace.longest, taken * h))

        tally = now.tally.counted(taken, tiny, crossing, jumps)
        tally = tally.judged(self.most, stuck=least & ~taken & ~again, done=taken & ends & ~found)
        state = chosen(taken, (result.path, later, slopes, held, t), now[:5])
        return Now._make((*state, pace, tally, pulsed))
