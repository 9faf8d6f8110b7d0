"""The solution that a run on a grid is measured against."""

import jax
import numpy as np
from jaxtyping import Float

from jaxfrac.backends.base import MemberProgram
from jaxfrac.backends.choice import Choice
from jaxfrac.observers.predictions import at_times
from jaxfrac.problem import Problem
from jaxfrac.problem.feature import buffer_size
from jaxfrac.problem.tolerance import finest
from jaxfrac.problem.views import bare
from jaxfrac.schemes import Collocation

_MOST_STATES, _MOST_STEPS = 64, 100_000
_FORCED_STEPS = 4000  # at most, times the number of states


def reference(
    backend: Choice, problem: Problem, times: Float[np.ndarray, " time"]
) -> Float[np.ndarray, "time state"] | None:
    """Return the solution to a fine tolerance, or None if that does not apply, fails or is dear."""
    if not problem.scheme.flow or problem.dt == problem.scheme.map_step:
        return None
    if len(problem.y0) > _MOST_STATES or not all(
        x.is_taken_by(Collocation) for x in problem.features
    ):
        return None
    if buffer_size(problem) and not problem.formulas.kernel.is_power_law:  # a neutral equation
        return None
    # Its 8 nodes should be as close as the grid's points, or it may miss a pulse that the grid saw.
    span = float(times[-1] - problem.t0)
    max_step = max(8 * float(problem.dt), span * len(problem.y0) / _FORCED_STEPS)
    fine = Problem(
        problem.model,
        problem.y0,
        **{name: getattr(problem, name) for name in ("order", "t0", "params", "dy0")},
        **problem.formulas.arguments(),  # type: ignore[arg-type]
        scheme=Collocation(_MOST_STEPS, max_step),
        tolerance=max(finest(np.dtype(jax.dtypes.result_type(float))), 1e-12),
    )
    own = Choice(backend.devices, backend.name.replace("fused", "auto"))
    try:
        result = own.one(MemberProgram(at_times, 0, (times,)), bare(fine))
    except ValueError:  # f has no derivative.
        return None
    return np.asarray(result.value, float)[:, : len(problem.y0)] if result.ok else None


def but_for_timing(problem: Problem, errors: Float[np.ndarray, "time state"]) -> np.ndarray:
    """Return the errors but for single points, where only one run has had its reset."""
    if not any(feature.jumps_at_unknown_times for feature in problem.features):
        return errors
    padded = np.pad(errors, ((1, 1), (0, 0)), "reflect")
    return np.minimum(errors, np.minimum(padded[:-2], padded[2:]))
