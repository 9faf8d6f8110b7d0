"""The choice between the back ends, which is made for each program."""

import functools
import os
from collections.abc import Callable, Mapping
from typing import TypeVar

import jax
from jax import Device

from jaxfrac._common.errors import InputError, one_of
from jaxfrac._common.types import ByMember, Tree
from jaxfrac._common.values import is_transformed
from jaxfrac.backends.base import Backend, MemberProgram, Plan, Unsupported
from jaxfrac.backends.xla.backend import xla_on
from jaxfrac.problem import Knob, Problem

NAMES = ("auto", "fused", "xla")
# XLA puts the states along its vectors, and so is the faster where there are more than these.
_MOST_STATES, _MOST_IN_A_SWEEP = 16, 64
_Result = TypeVar("_Result")


class Choice:
    """The back end of one job. `ran` collects the names of those that do its work.

    The choice never depends on the number of members or of cores, as a member's bits then would.
    """

    def __init__(self, devices: tuple[Device, ...], name: object = "auto") -> None:
        self.devices, self.name = devices, one_of("a back end", name, NAMES)
        self.ran: set[str] = set()
        self._xla = xla_on(devices)

    @functools.cached_property
    def _fused(self) -> Backend:
        from jaxfrac.backends.fused import backend, gpu

        kind = backend.Fused if self.devices[0].platform == "cpu" else gpu.FusedOnGPU
        return kind(self.devices, defers=self.name == "auto")

    @property
    def ran_on(self) -> str:
        return "+".join(sorted(self.ran or ["xla"]))

    def plan(
        self,
        program: MemberProgram,
        problem: Problem,
        knobs: Mapping[Knob, ByMember],
        members: int,
        resumable: bool,
    ) -> Plan:
        return self._by(
            problem, knobs, lambda x: x.plan(program, problem, knobs, members, resumable)
        )[0]

    def many(
        self,
        program: MemberProgram,
        problem: Problem,
        knobs: Mapping[Knob, ByMember],
        *own: ByMember,
    ) -> Tree:
        return self._noted(
            *self._by(problem, knobs, lambda x: x.many(program, problem, knobs, *own))
        )

    def one(self, program: MemberProgram, problem: Problem) -> Tree:
        if is_transformed():
            return self._noted(self._xla.one(program, problem), "xla")
        return self._noted(*self._by(problem, {}, lambda x: x.one(program, problem)))

    def stop(self) -> None:
        if self.name != "xla":
            self._fused.stop()

    def _noted(self, result: Tree, name: str) -> Tree:
        self.ran.add(name)
        return result

    def _by(
        self, problem: Problem, knobs: Mapping[Knob, ByMember], work: Callable[[Backend], _Result]
    ) -> tuple[_Result, str]:
        if self.name == "fused" or (self.name == "auto" and _suits_fusing(problem, bool(knobs))):
            try:
                return work(self._fused), "fused"
            except Unsupported as error:
                if self.name == "fused":
                    raise refusal(str(error)) from None
        return work(self._xla), "xla"


def _suits_fusing(problem: Problem, swept: bool) -> bool:
    debugging = jax.config.jax_disable_jit or jax.config.jax_debug_nans  # type: ignore[attr-defined]
    rehearsing = os.environ.get("JAXFRAC_PLAN") == "gpu"  # That plan is XLA's.
    most = _MOST_IN_A_SWEEP if swept else _MOST_STATES
    return len(problem.y0) <= most and not debugging and not rehearsing


def refusal(cause: str) -> InputError:
    return InputError(f'the fused back end cannot take {cause}. Use the back end "auto" or "xla".')
