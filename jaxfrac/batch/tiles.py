"""Run a kernel for one trajectory over all members: in tiles that stay in cache, on every core."""

import collections
import functools
import os
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxfrac.batch.members import Members
from jaxfrac.batch.progress import progress
from jaxfrac.problem import Problem

_TILE_BYTES = 128e6  # The most that a tile's own output should take.


@dataclass(frozen=True)
class Work:
    """What each member runs: `kernel(problem, settings, *shared)`, which returns arrays.

    Attributes:
        name: The label of the progress bar.
        settings: Static, so a new value compiles again. `shared` is traced.
        copies: How many copies of the state the kernel carries.
        output: How many numbers it returns.
        tile: How many members run at once, if that must not depend on how many there are.
        reduce: Applied in NumPy to the arrays of each tile, whose first axis is the member.
    """

    name: str
    kernel: Callable[..., Any]
    settings: Hashable
    shared: tuple[Any, ...] = ()
    copies: int = 1
    output: int = 1
    tile: int | None = None
    reduce: Callable[[Any], Any] = lambda arrays: arrays


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _tile_size(problem: Problem, work: Work, members: int) -> int:
    """Return a power of two, so that few sizes are ever compiled."""
    numbers = len(problem.model.states) * work.copies
    in_cache = min(128, 768 // numbers) if problem.scheme.memory else min(512, 3072 // numbers)
    if jax.default_backend() != "cpu":
        return min(1 << (members - 1).bit_length(), _floor_power(8 * _TILE_BYTES / 8 / work.output))
    in_memory = _TILE_BYTES / 8 / work.output
    per_core = 1 << (-(-members // _cores()) - 1).bit_length()
    return min(_floor_power(min(max(in_cache, 4), in_memory)), per_core)


def _floor_power(x: float) -> int:
    return 1 << max(int(x).bit_length() - 1, 0)


def member_problem(problem: Problem, knobs: dict[str, Any]) -> Problem:
    """Return the problem of one member, whose knobs are traced."""
    member = problem.replace(knobs)
    if "order" in knobs and not any(name.startswith("order.") for name in knobs):
        return member._unchecked(order=member.order[:1])  # One set of weights serves all states.
    return member


@functools.lru_cache(maxsize=128)
def _compiled(kernel: Callable[..., Any], settings: Hashable, structure: Any, shapes: Any) -> Any:
    def member(problem: Problem, knobs: dict[str, Any], shared: tuple[Any, ...]) -> Any:
        return kernel(member_problem(problem, knobs), settings, *shared)

    problem, knobs, shared = structure.unflatten(shapes)
    # Knobs that do not vary stay out of the batch, so that what depends on them is done once.
    tile = jax.vmap(member, (None, 0, None), axis_size=None if knobs else 1)
    options: Any = {"xla_cpu_prefer_vector_width": 512} if jax.default_backend() == "cpu" else None
    return jax.jit(tile).lower(problem, knobs, shared).compile(options)


def tiles(problem: Problem, members: Members, work: Work) -> Iterator[tuple[slice, Any]]:
    """Yield the members' numbers and the reduced arrays of each tile, in order."""
    problem, size = problem._without_length(), work.tile or _tile_size(problem, work, members.size)

    def arguments(first: int) -> tuple[Any, ...]:
        numbers = np.minimum(np.arange(first, first + size), members.size - 1)
        return problem, members.at(numbers), work.shared

    leaves, structure = jax.tree.flatten(arguments(0))
    shapes = tuple(jax.ShapeDtypeStruct(np.shape(x), jax.dtypes.result_type(x)) for x in leaves)
    compiled = _compiled(work.kernel, work.settings, structure, shapes)

    def run(first: int) -> tuple[slice, Any]:
        count = min(size, members.size - first)
        arrays = jax.tree.map(lambda x: np.asarray(x)[:count], compiled(*arguments(first)))
        return slice(first, first + count), work.reduce(arrays)

    # XLA runs a small loop on one core, so each core gets a thread with tiles of its own.
    pool = ThreadPoolExecutor(_cores())
    bar = progress(work.name, "members", members.size)
    try:
        for future in _submitted(pool, run, range(0, members.size, size)):
            while not wait([future], timeout=0.25).done:
                bar.update(0)
            place, arrays = future.result()
            bar.update(place.stop - place.start)
            yield place, arrays
    finally:
        bar.close()
        pool.shutdown(wait=False, cancel_futures=True)


def _submitted(pool: ThreadPoolExecutor, run: Callable[[int], Any], items: range) -> Iterator[Any]:
    """Yield futures in order, only a few ahead, so that finished tiles do not pile up."""
    ahead: collections.deque[Any] = collections.deque()
    for item in items:
        ahead.append(pool.submit(run, item))
        if len(ahead) > 2 * _cores():
            yield ahead.popleft()
    yield from ahead


def run_members(problem: Problem, members: Members, work: Work) -> list[np.ndarray]:
    """Return each of the kernel's arrays for all members, with the members' shape in front.

    Arrays that `work.reduce` leaves of unequal length along their second axis are padded with NaN.
    """
    whole: list[np.ndarray] = []
    for place, arrays in tiles(problem, members, work):
        whole = whole or [np.empty((members.size, *x.shape[1:]), x.dtype) for x in arrays]
        for i, part in enumerate(arrays):
            if part.shape[1:] != whole[i].shape[1:]:
                longest = max(part.shape[1], whole[i].shape[1])
                part, whole[i] = padded(part, longest), padded(whole[i], longest)
            whole[i][place] = part
    return [array.reshape(members.shape + array.shape[1:]) for array in whole]


def padded(array: np.ndarray, length: int) -> np.ndarray:
    """Return the array with NaN added along its second axis."""
    if array.shape[1] == length:
        return array
    widths = [(0, length - array.shape[1] if axis == 1 else 0) for axis in range(array.ndim)]
    return np.pad(array, widths, constant_values=np.nan)
