"""Tell of the jump with which a solution starts under a kernel that is not singular."""

import warnings

import jax.numpy as jnp
import numpy as np

from jaxfrac._common.errors import InputError
from jaxfrac._common.types import States
from jaxfrac._common.warnings import AccuracyWarning
from jaxfrac.ensembles import Members
from jaxfrac.ensembles.points import at_points
from jaxfrac.integrate.run import initial_state
from jaxfrac.problem import Problem


def _jump(problem: Problem, _: States) -> tuple[States, States]:
    z, row = initial_state(problem, jnp.asarray(problem.y0))
    return z[: len(problem.y0)], row[: len(problem.y0)]


def first_jump(problem: Problem, members: Members) -> str:
    """Return what there is to say of the jump at t0, judged on some members, or ""."""
    if problem.formulas.kernel.is_power_law:
        return ""
    some = members.sample(min(members.size, 64))
    old, new = at_points(_jump, problem, some.knobs, np.zeros((some.size, len(problem.y0))))
    name = problem.formulas.derivative
    if np.isnan(new).any(axis=1).all():
        raise InputError(
            f"under {name} the solution must jump at t0 to a y with y = y0 + (1 − order)/B·f(y), "
            "and none was found near y0. Raise the order, or use slower rates."
        )
    shares = np.nan_to_num(np.abs(new - old) / (np.abs(old) + np.abs(new) + 1e-300))
    member, state = np.unravel_index(shares.argmax(), shares.shape)
    if shares[member, state] < 1e-13:
        return ""
    return (
        f"under {name} the solution jumps at t0, since f is not 0 there: "
        f"{problem.model.states[state]} from {old[member, state]:.6g} to {new[member, state]:.6g}"
        f"{', in one member' * bool(members.knobs)}. A run's first point is that after the jump."
    )


def warn_of_first_jump(problem: Problem, members: Members, stacklevel: int = 3) -> None:
    """Warn if `first_jump` has something to say, from the job's caller."""
    if text := first_jump(problem, members):
        warnings.warn(text, AccuracyWarning, stacklevel=stacklevel)
