"""The contract between a job and a back end."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

from jax import Device

from jaxfrac.inputs.shapes import ByMember, Function, Tree
from jaxfrac.problem import Knob, Problem


@dataclass(frozen=True)
class Kernel:
    """Each member runs `function(run, settings, *shared)`, which returns arrays.

    Attributes:
        settings: Static and hashable, so a new value compiles again. `shared` is traced.
        copies: How many copies of the state it carries.
        output: How many numbers it holds besides, which it mostly returns.
    """

    function: Function
    settings: Any = None
    shared: tuple[Tree, ...] = ()
    copies: int = 1
    output: int = 1


class Plan(NamedTuple):
    """Each of `threads` runs `tile` members at a time."""

    tile: int
    threads: int


class Backend(Protocol):
    """All choices of speed are a back end's own. It gets a `bare` problem."""

    @property
    def devices(self) -> tuple[Device, ...]:
        """Where it runs."""

    def plan(self, kernel: Kernel, problem: Problem, members: int, resumable: bool) -> Plan:
        """Return how to share out the members. Work that is `resumable` keeps each tile."""

    def many(
        self, kernel: Kernel, problem: Problem, knobs: Mapping[Knob, ByMember], *own: ByMember
    ) -> Tree:
        """Run a tile of members, whose `own` arrays follow the shared. Raise if memory runs out."""

    def one(self, kernel: Kernel, problem: Problem) -> Tree:
        """Run the problem itself. Under `jit`, `vmap` or `grad`, this is plain JAX."""
