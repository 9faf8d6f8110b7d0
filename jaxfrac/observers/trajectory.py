"""All that a job of runs keeps: the states, the model's definitions, and when its events fired."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxfrac._common.types import Numbers, Row, Rows, Scalar, Tree
from jaxfrac.features.events.log import EventLog, event_log
from jaxfrac.integrate.observer import together
from jaxfrac.integrate.result import Result
from jaxfrac.integrate.run import Run
from jaxfrac.integrate.stages import AtOnce, Stages
from jaxfrac.language.scope import Scope
from jaxfrac.model import Params
from jaxfrac.observers.predictions import Times, interpolated
from jaxfrac.observers.saved_steps import Saves, saved
from jaxfrac.problem import Problem, system_of
from jaxfrac.problem.systems import wide_params
from jaxfrac.tracing.safe_derivatives import with_safe_derivative


class Trajectory(NamedTuple):
    t: Times
    y: Rows
    defined: dict[str, Float[Array, " step"]]
    event_log: EventLog | None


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


def trajectory(run: Run, settings: tuple[Saves, int], *chosen: Times) -> Stages:
    """Keep a `Trajectory` at the saved steps or at chosen times, with room for so many firings."""
    (saves, room), problem = settings, run.problem
    t = chosen[0] if chosen else problem.t0 + saves.steps(jnp) * problem.dt

    def described(result: Result, rows: Rows, log: EventLog | None) -> Result:
        defined = {name: _defined(problem, name, t, rows) for name in defined_names(problem)}
        return result.with_value(Trajectory(t, rows[:, : len(problem.y0)], defined, log))

    def of_dense_output() -> Result:
        result = run.integrator.dense_output(run, t, room)
        rows, log = result.value
        return described(result, rows, log and EventLog._make([*log, jnp.int32(0)]))

    def of_grid(result: Result) -> Result:
        rows, log = result.value
        if not chosen:
            return described(result, rows, log)
        end = t[-1] + 1e-6 * problem.dt  # The last step may reach beyond.
        return described(result, interpolated(run, rows, t), log and log.until(end))

    if run.integrator.has_dense_output:
        return AtOnce(of_dense_output)
    if chosen:  # Interpolation needs to know of the jumps.
        rows = saved(run, saves)
    else:
        rows = saved(run.showing_values(), saves).through(lambda x: x.of_values(x.values))
    return run.observed_by(together(rows, event_log(run, saves.last, room))).then(of_grid)


def _defined(problem: Problem, name: str, times: Times, rows: Rows) -> Float[Array, " step"]:
    system, sound = system_of(problem, 1), jnp.isfinite(rows[:, 0])

    def at(t: Scalar, row: Row) -> Scalar:
        return system.cast(
            Scope(problem.model.language, system.params_at(t), t, row)[name]
        ).reshape(())

    # The rows after a failure stay out of a gradient.
    rows = jnp.where(sound[:, None], rows, rows[0])
    return jnp.where(sound, jax.vmap(with_safe_derivative(at))(system.cast(times), rows), jnp.nan)
