"""The contract between a job and a back end."""

import functools
import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
from jax import Device

from jaxfrac._common.types import ByMember, Function, Tree
from jaxfrac.integrate.run import Run
from jaxfrac.integrate.setup import run_of
from jaxfrac.integrate.stages import AtOnce, Stages
from jaxfrac.problem import Knob, Problem
from jaxfrac.problem.views import member_of


class Unsupported(Exception):
    """A back end cannot take a program. The text names what stands in the way."""


def is_out_of_memory(error: Exception) -> bool:
    return bool(re.search("RESOURCE_EXHAUSTED|out of memory", str(error), re.IGNORECASE))


@dataclass(frozen=True)
class MemberProgram:
    """What one member computes. A back end makes a function of many members of it.

    Attributes:
        function: Of (run, settings, *shared). It returns `Stages`, with their `init`, `advance`
            and `finalize`, or else the arrays of work that it has done at once.
        settings: Static and hashable, so a new value compiles again. `shared` is traced.
        copies: How many copies of the state it carries.
        output: How many numbers it holds besides, which it mostly returns.
    """

    function: Function
    settings: Any = None
    shared: tuple[Tree, ...] = ()
    copies: int = 1
    output: int = 1

    def stages(self, run: Run, *arrays: Tree) -> Stages:
        """Return the work of one member, given the shared arrays and then its own."""
        work = self.function(run, self.settings, *arrays)
        return work if isinstance(work, Stages) else AtOnce(lambda: work)


class Plan(NamedTuple):
    """Each of `threads` runs `tile` members at a time."""

    tile: int
    threads: int


class Backend(Protocol):
    """All choices of speed are a back end's own. It gets a `bare` problem."""

    @property
    def devices(self) -> tuple[Device, ...]:
        """Where it runs."""

    def plan(
        self,
        program: MemberProgram,
        problem: Problem,
        knobs: Mapping[Knob, ByMember],
        members: int,
        resumable: bool,
    ) -> Plan:
        """Share out so many members, given some `knobs`. `resumable` work keeps each tile."""

    def many(
        self,
        program: MemberProgram,
        problem: Problem,
        knobs: Mapping[Knob, ByMember],
        *own: ByMember,
    ) -> Tree:
        """Run a tile of members, whose `own` arrays follow the shared. Raise if memory runs out."""

    def one(self, program: MemberProgram, problem: Problem) -> Tree:
        """Run the problem itself. Under `jit`, `vmap` or `grad`, this is plain JAX."""

    def stop(self) -> None:
        """Cut short what is running, if that can be done. Nothing more will be asked."""


def member_function(function: Function, settings: Hashable, block: int) -> Function:
    """Return a program as a function of the problem, what is shared, and (knobs, own arrays)."""

    def member(problem: Problem, shared: Tree, own: Tree) -> Tree:
        run = run_of(member_of(problem, own[0]), block)
        return MemberProgram(function, settings).stages(run, *shared, *own[1]).complete()

    return member


def shapes_of(args: Tree) -> tuple[Tree, tuple[jax.ShapeDtypeStruct, ...]]:
    """Return the structure of arguments and their shapes, for which a program is compiled."""
    leaves, structure = jax.tree.flatten(args)
    x64 = jax.enable_x64.value
    return structure, tuple(_shape(np.shape(x), np.result_type(x), x64) for x in leaves)


@functools.lru_cache(maxsize=1024)  # Making one takes longer than a short tile.
def _shape(shape: tuple[int, ...], dtype: np.dtype, x64: bool) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, jax.dtypes.canonicalize_dtype(dtype))
