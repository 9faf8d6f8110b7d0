"""All that a job of runs keeps: the states, the model's definitions, and when its events fired."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxfrac._common.types import Numbers, Row, Rows, Scalar, Tree
from jaxfrac.integrate.adaptive import sampled
from jaxfrac.integrate.fixed_step import fold, together
from jaxfrac.integrate.run import Run, narrowed
from jaxfrac.language.scope import Scope
from jaxfrac.model import Params
from jaxfrac.observers.event_log import Firings, firings, pulses
from jaxfrac.observers.predictions import Times, between
from jaxfrac.observers.saved_steps import Saves, saved
from jaxfrac.problem import Problem, system_of
from jaxfrac.problem.systems import wide_params
from jaxfrac.tracing.safe_derivatives import tamed


class Course(NamedTuple):
    t: Times
    y: Rows
    defined: dict[str, Float[Array, " step"]]
    firings: Firings | None


def defined_names(problem: Problem) -> list[str]:
    """Return the definitions that runs hold: those that are one number."""
    language = problem.model.language
    if not language.define:
        return []

    def all_(p: Tree, t: Scalar, y: Row) -> dict[str, Numbers]:
        scope = Scope(language, Params(p, y), t, y)
        return {name: scope[name] for name, _ in language.define}

    shapes = jax.eval_shape(all_, dict(wide_params(problem)), problem.t0, problem.y0)
    return [name for name, _ in language.define if shapes[name].size == 1]


def course(run: Run, settings: tuple[Saves, int], *chosen: Times) -> tuple[Tree, ...]:
    """Return a `Course` at the saved steps or at chosen times, and what `fold` says of its end."""
    (saves, room), problem, language = settings, run.problem, run.problem.model.language
    t, found = chosen[0] if chosen else problem.t0 + saves.steps(jnp) * problem.dt, None
    if problem.scheme.adapts:
        rows, failed_at, *report = sampled(run, t)
        end = jnp.where(failed_at < 0, t[-1], problem.t0 + (failed_at - 1) * problem.dt)
        found = pulses(run, end, room) if language.events else None
    elif language.events:
        own = saved(run if chosen else narrowed(run, len(language.places)), saves)
        both = together(
            own._replace(see=lambda seen, n, ys: own.see(seen, n, ys[:, : seen.shape[1]])),
            firings(run, saves.last, room),
        )
        (rows, found), failed_at, *report = fold(run, both)
        if chosen:
            late = found.times > t[-1] + 1e-6 * problem.dt  # The last step may reach beyond.
            found = found._replace(
                times=jnp.where(late, jnp.nan, found.times),
                number=found.number - late.sum(0, jnp.int32),
            )
    else:
        rows, failed_at, *report = fold(run, saved(run, saves))
    rows = between(problem, rows, t) if chosen and not problem.scheme.adapts else rows
    y = rows[:, : len(language.states)]
    defined = {name: _defined(problem, name, t, rows) for name in defined_names(problem)}
    return Course(t, y, defined, found), failed_at, *report


def _defined(problem: Problem, name: str, times: Times, rows: Rows) -> Float[Array, " step"]:
    system, sound = system_of(problem, 1), jnp.isfinite(rows[:, 0])

    def at(t: Scalar, row: Row) -> Scalar:
        return system.cast(
            Scope(problem.model.language, system.params_at(t), t, row)[name]
        ).reshape(())

    # The rows after a failure stay out of a gradient.
    rows = jnp.where(sound[:, None], rows, rows[0])
    return jnp.where(sound, jax.vmap(tamed(at))(system.cast(times), rows), jnp.nan)
