"""What each member of an ensemble runs."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np

from jaxfrac._common.types import ByMember, Tree
from jaxfrac.backends.base import Backend, MemberProgram
from jaxfrac.ensembles.members import Members
from jaxfrac.problem import Problem
from jaxfrac.problem.feature import jump_sources

Done = tuple[range, list[ByMember]]  # the numbers of some members, and their arrays


class Tile(NamedTuple):
    """Members that run together. The back end gets `size` of them, the last one repeated."""

    backend: Backend
    problem: Problem
    members: Members
    size: int

    def run(self, program: MemberProgram) -> Tree:
        """Return the program's arrays."""
        knobs = self.members.at(np.minimum(np.arange(self.size), self.members.size - 1))
        arrays = self.backend.many(program, self.problem, knobs)
        return jax.tree.map(lambda array: array[: self.members.size], arrays)


@dataclass(frozen=True)
class Work:
    """A program, and what it takes to run it for all the members of a job.

    Attributes:
        name: The label of its progress bar, and the stable name of its program in a checkpoint.
        lead: Returns a tile's arrays, in NumPy. It may reduce them, or run the tile again.
        tile: The size of a tile, where it must not follow the number of members or the machine.
        key: What tells its checkpoint from others of its name: the settings, the shared arrays
            and the arguments of `lead`. It stays as it is from release to release. Work without a
            key is known by what its program traces to, and so resumes only while that
            stays the same.
        version: Raised when a release changes what the program returns, as by a correction, so
            that older checkpoints are not reused.
    """

    name: str
    program: MemberProgram
    lead: Callable[[Tile, MemberProgram], Tree] = Tile.run
    tile: int | None = None
    key: tuple[object, tuple[object, ...], tuple[object, ...]] | None = None
    version: int = 1


def settings_key(program: MemberProgram) -> tuple[object, tuple[object, ...], tuple[object, ...]]:
    """Return the key of work that is known by its program's settings, in their sequence."""
    return program.settings, program.shared, ()


def version_at_jumps(problem: Problem) -> int:
    """Return the version of work that sees both sides of a jump, which version 1 missed."""
    return 2 if jump_sources(problem) else 1


def padded(array: ByMember, length: int) -> ByMember:
    """Return the array with NaN added along its second axis."""
    if array.shape[1] == length:
        return array
    widths = [(0, length - array.shape[1] if axis == 1 else 0) for axis in range(array.ndim)]
    return np.pad(array, widths, constant_values=np.nan)


def joined(tiles: list[Done]) -> Done:
    """Return consecutive tiles as one."""
    columns = []
    for parts in zip(*(arrays for _, arrays in tiles), strict=True):
        longest = max(part.shape[1:2] for part in parts)
        columns.append(
            np.concatenate([padded(part, *longest) if longest else part for part in parts])
        )
    return range(tiles[0][0].start, tiles[-1][0].stop), columns
