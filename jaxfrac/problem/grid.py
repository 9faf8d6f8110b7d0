"""The length of a run."""

import math

from jaxfrac._common.errors import MOST_STEPS, InputError, whole_number
from jaxfrac._common.types import Numbers
from jaxfrac._common.values import as_number, is_traced


def read_length(t0: Numbers, dt: Numbers, t_end: Numbers, steps: object) -> dict[str, float | None]:
    """Return `steps` and `t_end`, of which at most one was given."""
    if t_end is None:
        return {"steps": None if steps is None else whole_number("steps", steps, 1), "t_end": None}
    if steps is not None:
        raise InputError("give t_end or steps, not both.")
    if is_traced([t0, dt, t_end]):
        raise InputError(
            "the number of steps cannot depend on a traced dt, t0 or t_end. "
            "Give steps, or set dt with problem.replace."
        )
    t0, dt, t_end = float(t0), float(dt), float(as_number("t_end", t_end))
    if t_end <= t0:
        raise InputError(f"t_end must be later than t0 = {t0:g}, not {t_end:g}.")
    # Forgive the rounding of all three numbers: 0.3 / 0.1 is 3 steps.
    count = (t_end - t0) / dt - min(1e-12 * (abs(t_end) + abs(t0)) / dt + 1e-9, 0.01)
    if count > MOST_STEPS:
        raise InputError(f"t_end is {count:.3g} steps away; the limit is {MOST_STEPS:,}. Raise dt.")
    return {"steps": max(1, math.ceil(count)), "t_end": t_end}
