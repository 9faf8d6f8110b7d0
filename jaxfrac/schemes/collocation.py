"""Collocation with steps of its own. Its integrator is in `integrate/collocation/`."""

import math
from dataclasses import dataclass

from jaxfrac._common.errors import InputError, whole_number
from jaxfrac._common.values import as_number, is_traced
from jaxfrac.schemes.base import Scheme, Stepper, System


@dataclass(frozen=True)
class Collocation(Scheme):
    """On each step, f is the polynomial through 8 Radau nodes, and its integral is exact.

    Orders in (0, 2); error within the problem's tolerance; stiff or not. A step costs a few dozen
    calls of f, and a matrix of 8 rows for each state. A run fails after `max_steps` attempts.
    No step is longer than `max_step`, if that is given. A delay may span `past_steps` steps.
    """

    name = "collocation"
    orders = "(0, 2)"
    memory = True
    implicit = True
    adapts = True
    max_steps: int = 1_000_000
    max_step: float | None = None
    past_steps: int = 1024

    def __post_init__(self) -> None:
        object.__setattr__(self, "max_steps", whole_number("max_steps", self.max_steps, 1))
        object.__setattr__(self, "past_steps", whole_number("past_steps", self.past_steps, 32))
        object.__setattr__(self, "max_step", _read_max_step(self.max_step))

    def build(self, system: System) -> Stepper:
        raise InputError('the scheme "collocation" takes steps of its own, and none on a grid.')


def _read_max_step(given: object) -> float | None:
    if given is None or (isinstance(given, float) and given == math.inf):  # SciPy's default
        return None
    if is_traced(given):
        raise InputError("max_step is compiled into a run, so it must be a plain number.")
    if not (length := float(as_number("max_step", given))) > 0:
        raise InputError(f"max_step must be above 0, not {length:g}.")
    return length
