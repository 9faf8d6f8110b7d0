"""The XLA back end: `vmap` over a tile of members, compiled once for each shape."""

import contextlib
import functools
import os
import threading
from collections.abc import Hashable, Mapping
from dataclasses import dataclass

import jax
import numpy as np
from jax import Device
from jax.sharding import Mesh, PartitionSpec

from jaxfrac._common.errors import one_of
from jaxfrac._common.types import ByMember, Function, Tree
from jaxfrac._common.values import is_transformed
from jaxfrac.backends import plans
from jaxfrac.backends.base import Backend, MemberProgram, Plan, member_function, shapes_of
from jaxfrac.backends.devices import precision
from jaxfrac.backends.xla import lanes, loops
from jaxfrac.problem import Knob, Problem

_COMPILING = threading.Lock()  # Threads that want the same program wait for the first.


def xla_on(devices: tuple[Device, ...]) -> Backend:
    platform = "cpu" if devices[0].platform == "cpu" else "gpu"
    plan = one_of("a JAXFRAC_PLAN", os.environ.get("JAXFRAC_PLAN", platform), ("cpu", "gpu"))
    tunes = one_of("a JAXFRAC_TUNE", os.environ.get("JAXFRAC_TUNE", "1"), "01")
    return XLA(devices, wide=plan == "gpu", tunes=tunes == "1")


@dataclass(frozen=True)
class XLA:
    """A `wide` one suits a GPU, where each turn of a loop is a launch. `tunes`: lanes and loops."""

    devices: tuple[Device, ...]
    wide: bool
    tunes: bool

    def plan(
        self,
        program: MemberProgram,
        problem: Problem,
        knobs: Mapping[Knob, ByMember],
        members: int,
        resumable: bool,
    ) -> Plan:
        if self.wide:
            return plans.gpu_plan(program, problem, members, self.devices, resumable)
        return plans.cpu_plan(program, problem, members, len(self.devices))

    def many(
        self,
        program: MemberProgram,
        problem: Problem,
        knobs: Mapping[Knob, ByMember],
        *own: ByMember,
    ) -> Tree:
        size = max(map(len, (*knobs.values(), *own)), default=1)
        devices = self.devices[:size]
        filled = np.minimum(np.arange(size + -size % len(devices)), size - 1)
        args = problem, program.shared, jax.tree.map(lambda x: x[filled], (dict(knobs), own))
        key = program.function, program.settings, *shapes_of(args), precision()
        with _COMPILING:
            compiled = _compiled(self, devices, len(filled), *key)
        return jax.tree.map(lambda array: np.asarray(array)[:size], compiled(*args))

    def one(self, program: MemberProgram, problem: Problem) -> Tree:
        tunes = self.tunes and self.devices[0].platform == "cpu" and not is_transformed()
        return _one(
            XLA((), False, tunes), program.function, program.settings, problem, program.shared
        )

    def stop(self) -> None:
        """XLA's tiles run to their end."""

    def member(self, function: Function, settings: Hashable, memory: bool) -> Function:
        member = member_function(function, settings, (16 if self.wide else 8) if memory else 32)
        unroll = 8 if self.wide else 1
        return lanes.in_lanes(member, unroll) if self.tunes and not memory else member


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _one(xla: XLA, function: Function, settings: Hashable, problem: Problem, shared: Tree) -> Tree:
    member = xla.member(function, settings, problem.scheme.memory)
    return (loops.tuned(member) if xla.tunes else member)(problem, shared, ({}, ()))


@functools.lru_cache(maxsize=128)
def _compiled(
    xla: XLA,
    devices: tuple[Device, ...],
    size: int,
    function: Function,
    settings: Hashable,
    structure: Tree,
    shapes: Tree,
    precision: Hashable,
) -> Function:
    args, each = structure.unflatten(shapes), size // len(devices)
    # Knobs that do not vary stay out of the batch, so that what depends on them is done once.
    member = xla.member(function, settings, args[0].scheme.memory)
    tile = jax.vmap(member, (None, None, 0), axis_size=each)
    tile = loops.tuned(tile, each) if xla.tunes and not xla.wide else tile
    mesh, spread = Mesh(np.array(devices), ("member",)), PartitionSpec("member")
    specs = PartitionSpec(), PartitionSpec(), spread
    if len(devices) > 1:
        tile = jax.shard_map(tile, mesh=mesh, in_specs=specs, out_specs=spread, check_vma=False)
    shardings = tuple(jax.NamedSharding(mesh, spec) for spec in specs)
    return _compile(jax.jit(tile, in_shardings=shardings).lower(*args), devices[0].platform)


def _compile(lowered: jax.stages.Lowered, platform: str) -> Function:
    with contextlib.suppress(jax.errors.JaxRuntimeError):  # A later XLA may not know an option.
        return lowered.compile(loops.OPTIONS if platform == "cpu" else None)
    return lowered.compile()
