"""The fused back end: a tile of members is one call of one kernel."""

import ctypes
import functools
import gc
import threading
from collections.abc import Callable, Hashable, Mapping
from concurrent.futures import CancelledError, ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import TypeVar

import jax
from jax import Device

from jaxfrac._common.limits import cores
from jaxfrac._common.types import ByMember, Function, Tree
from jaxfrac.backends import plans
from jaxfrac.backends.base import MemberProgram, Plan, Unsupported, member_function, shapes_of
from jaxfrac.backends.devices import precision
from jaxfrac.backends.fused.function import Lowered, refusing_faults
from jaxfrac.backends.fused.passes import costs
from jaxfrac.backends.fused.runtime import cpu
from jaxfrac.problem import Knob, Problem

_COMPILING = threading.Lock()  # Threads that want the same kernel wait for the first.
_TILE_BYTES = 8e6  # of output, unless vectors would go unfilled. malloc hoards larger blocks.
_Made = TypeVar("_Made")
_is_slow = functools.lru_cache(maxsize=128)(costs.is_slow)


@dataclass(frozen=True)
class Fused:
    """Each method raises `Unsupported` for a kernel that it cannot compile.

    If it `defers`, it does so too for one that XLA would run faster on a CPU.
    """

    devices: tuple[Device, ...]
    defers: bool = False
    _stop: ctypes.c_int32 = field(default_factory=ctypes.c_int32)

    def plan(
        self,
        program: MemberProgram,
        problem: Problem,
        knobs: Mapping[Knob, ByMember],
        members: int,
        resumable: bool,
    ) -> Plan:
        layout = self._for_cpu(program, problem, knobs).layout
        lanes, row = cpu.lanes_for(layout), layout.sizes["out"]
        room = min(max(_TILE_BYTES, lanes // 4 * row), plans.TILE_BYTES)
        most = min(128 if problem.scheme.memory else 1024, room / row)
        threads = cores()
        if members <= lanes * threads or most < lanes:
            return Plan(min(plans.power_below(most), -(-members // threads)), threads)
        # Several a core even out the load, and lose little in a kill. Each costs a millisecond.
        tiles = max((4 if resumable else 2) * threads, -(-members // int(most)))
        return Plan(lanes * -(-members // (lanes * tiles)), threads)

    def many(
        self,
        program: MemberProgram,
        problem: Problem,
        knobs: Mapping[Knob, ByMember],
        *own: ByMember,
    ) -> Tree:
        lowered = self._for_cpu(program, problem, knobs, *own)
        size = max(map(len, (*knobs.values(), *own)), default=1)
        compiled = _on_cpu(lowered, cpu.lanes_for(lowered.layout) if size > 1 else 1)
        out = compiled(
            *lowered.packed((problem, program.shared), (dict(knobs), own), size), self._stop
        )
        if self._stop.value:
            raise CancelledError
        return lowered.results(out)

    def one(self, program: MemberProgram, problem: Problem) -> Tree:
        """One run takes one lane of a CPU, which is faster than a thread of any GPU."""
        lowered = self._for_cpu(program, problem, {})
        compiled, arenas = _on_cpu(lowered, 1), lowered.packed((problem, program.shared), (), 1)
        with ThreadPoolExecutor(1) as pool:  # This thread then hears Ctrl-C.
            try:
                out = pool.submit(compiled, *arenas, self._stop).result()
            except RuntimeError:  # Python is ending, and starts no more threads.
                out = compiled(*arenas, self._stop)
            except KeyboardInterrupt:
                self.stop()
                raise
        return jax.device_put(jax.tree.map(lambda array: array[0], lowered.results(out)))

    def stop(self) -> None:
        self._stop.value = 1

    def _for_cpu(
        self,
        program: MemberProgram,
        problem: Problem,
        knobs: Mapping[Knob, ByMember],
        *own: ByMember,
    ) -> Lowered:
        lowered = self._lowered(program, problem, knobs, *own)
        # With steps of its own, a run is mostly small systems, which XLA solves more slowly.
        if self.defers and not problem.scheme.adapts and _is_slow(lowered.layout):
            raise Unsupported("a program that XLA runs faster")
        return lowered

    def _lowered(
        self,
        program: MemberProgram,
        problem: Problem,
        knobs: Mapping[Knob, ByMember],
        *own: ByMember,
    ) -> Lowered:
        first = jax.tree.map(lambda array: array[0], (dict(knobs), own))
        shapes = shapes_of(((problem, program.shared), first))
        return _lowered(program.function, program.settings, *shapes, precision())


def _once(make: Callable[..., _Made]) -> Callable[..., _Made]:
    """Keep what a stage of the compiler makes, or why it makes nothing."""

    @functools.lru_cache(maxsize=128)
    def kept(*args: Hashable) -> _Made | str:
        collecting = gc.isenabled()
        gc.disable()  # It would take a tenth of the time, and find little.
        try:
            return make(*args)
        except Unsupported as error:
            return str(error)
        finally:
            gc.enable() if collecting else None

    @functools.wraps(kept)
    def made(*args: Hashable) -> _Made:
        with _COMPILING:
            found = kept(*args)
        if isinstance(found, str):
            raise Unsupported(found)
        return found

    return made


@_once
def _lowered(
    function: Function, settings: Hashable, structure: Tree, shapes: Tree, precision: Hashable
) -> Lowered:
    cpu.check_host()
    shared, own = structure.unflatten(shapes)
    member = member_function(function, settings, 8 if shared[0].scheme.memory else 32)
    return Lowered(lambda shared, own: member(*shared, own), shared, own)


@_once
def _on_cpu(lowered: Lowered, lanes: int) -> cpu.Compiled:
    with refusing_faults():
        return cpu.Compiled(lowered.layout, lanes)
