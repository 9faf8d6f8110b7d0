"""What each member of an ensemble runs."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxfrac.problem import Problem

Tile = tuple[range, Any]  # the numbers of some members, and their arrays


def _unchanged(arrays: Any) -> Any:
    return arrays


@dataclass(frozen=True)
class Work:
    """Each member runs `kernel(problem, settings, *shared)`, which returns arrays.

    Attributes:
        name: The label of the progress bar.
        settings: Static, so a new value compiles again. `shared` is traced.
        copies: How many copies of the state the kernel carries.
        output: How many numbers it returns.
        reduce: Applied in NumPy to the arrays of each tile, whose first axis is the member. It is
            a function or a `functools.partial`, whose arguments JSON can hold.
        tile: For the many short calls of a search: the tile's size whatever the number of members.
            Such work stays on this machine and is not checkpointed.
        chunk: For work that NumPy leads: the number of members to a call, wherever it runs. The
            kernel is then not traced, and gets their `Members` after the problem.
    """

    name: str
    kernel: Callable[..., Any]
    settings: Hashable
    shared: tuple[Any, ...] = ()
    copies: int = 1
    output: int = 1
    reduce: Callable[[Any], Any] = _unchanged
    tile: int | None = None
    chunk: int | None = None


def member_problem(problem: Problem, knobs: dict[str, Any]) -> Problem:
    """Return the problem of one member, whose knobs are traced."""
    member = problem.replace(knobs)._unchecked(_wide=problem._wide)
    if "order" in knobs and not any(name.startswith("order.") for name in knobs):
        return member._unchecked(order=member.order[:1])  # One set of weights serves all states.
    return member


def padded(array: np.ndarray, length: int) -> np.ndarray:
    """Return the array with NaN added along its second axis."""
    if array.shape[1] == length:
        return array
    widths = [(0, length - array.shape[1] if axis == 1 else 0) for axis in range(array.ndim)]
    return np.pad(array, widths, constant_values=np.nan)


def joined(tiles: list[Tile]) -> Tile:
    """Return consecutive tiles as one."""
    columns = []
    for parts in zip(*(arrays for _, arrays in tiles), strict=True):
        longest = max(part.shape[1:2] for part in parts)
        columns.append(
            np.concatenate([padded(part, *longest) if longest else part for part in parts])
        )
    return range(tiles[0][0].start, tiles[-1][0].stop), columns
