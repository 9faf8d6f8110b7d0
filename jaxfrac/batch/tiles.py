"""Run a kernel for one trajectory over many members, a tile at a time, on this machine."""

import collections
import contextlib
import functools
import re
import threading
from collections.abc import Callable, Hashable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from jaxfrac.batch.devices import precision
from jaxfrac.batch.members import Members
from jaxfrac.batch.plans import Plan
from jaxfrac.batch.work import Tile, Work, member_problem
from jaxfrac.loops import OPTIONS, tuned
from jaxfrac.problem import Problem

_COMPILING = threading.Lock()  # Threads that want the same kernel wait for the first.


@functools.lru_cache(maxsize=128)
def one_member(kernel: Callable[..., Any], settings: Hashable) -> Any:
    """Return the kernel as a jitted function of (problem, knobs, shared)."""

    def member(problem: Problem, knobs: dict[str, Any], shared: tuple[Any, ...]) -> Any:
        return kernel(member_problem(problem, knobs), settings, *shared)

    return jax.jit(member, inline=True)


def batched(kernel: Callable[..., Any], settings: Hashable) -> Callable[..., Any]:
    """Return the kernel for a tile of members."""

    def tile(problem: Problem, knobs: dict[str, Any], shared: tuple[Any, ...]) -> Any:
        # Knobs that do not vary stay out of the batch, so that what depends on them is done once.
        mapped = jax.vmap(
            one_member(kernel, settings), (None, 0, None), axis_size=None if knobs else 1
        )
        return mapped(problem, knobs, shared)

    return tile


def outline(arguments: Any) -> tuple[Any, tuple[Any, ...]]:
    """Return all of `arguments` that a compiled program depends on: their structure and shapes."""
    leaves, structure = jax.tree.flatten(arguments)
    return structure, tuple(
        jax.ShapeDtypeStruct(np.shape(x), jax.dtypes.result_type(x)) for x in leaves
    )


@functools.lru_cache(maxsize=128)
def _compiled(kernel: Any, settings: Hashable, structure: Any, shapes: Any, devices: Any) -> Any:
    tile = batched(kernel, settings)
    problem, knobs, _ = arguments = structure.unflatten(shapes)
    if not problem._wide:
        tile = tuned(tile, max(map(len, knobs.values()), default=1) // len(devices))
    spread, whole = PartitionSpec("member"), PartitionSpec()
    mesh, specs = Mesh(np.array(devices), ("member",)), (whole, whole, whole)
    if len(devices) > 1:
        specs = (whole, spread, whole)
        tile = jax.shard_map(tile, mesh=mesh, in_specs=specs, out_specs=spread, check_vma=False)
    shardings = tuple(jax.NamedSharding(mesh, spec) for spec in specs)
    lowered = jax.jit(tile, in_shardings=shardings).lower(*arguments)
    with contextlib.suppress(jax.errors.JaxRuntimeError):  # A later XLA may not know an option.
        return lowered.compile(OPTIONS if devices[0].platform == "cpu" else None)
    return lowered.compile()


class Runner:
    """Runs ranges of members. When a device is out of memory, it halves the tile and goes on."""

    def __init__(
        self, problem: Problem, members: Members, work: Work, plan: Plan, devices: Any
    ) -> None:
        self.problem = problem._without_length()._unchecked(_wide=plan.wide)
        self.members, self.work, self.tile = members, work, plan.tile
        self.devices = devices if members.knobs and not work.chunk else devices[:1]
        self.x64, self.products = precision()

    def _arguments(self, numbers: range, tile: int) -> tuple[Any, ...]:
        filled = np.minimum(numbers.start + np.arange(tile * len(self.devices)), numbers.stop - 1)
        return self.problem, self.members.at(filled), self.work.shared

    def _launch(self, numbers: range, tile: int) -> Any:
        if self.work.chunk:
            with jax.default_device(self.devices[0]):
                part = self.members.part(numbers)
                return self.work.kernel(self.problem, part, self.work.settings, *self.work.shared)
        arguments = self._arguments(numbers, tile)
        with _COMPILING:
            kernel = _compiled(
                self.work.kernel, self.work.settings, *outline(arguments), self.devices
            )
        return [np.asarray(array)[: len(numbers)] for array in kernel(*arguments)]

    def __call__(self, numbers: range) -> list[Tile]:
        """Return the reduced arrays of the tiles that make up `numbers`."""
        done = []
        while numbers:
            tile = self.tile
            now = numbers[: tile * len(self.devices)]
            try:
                with jax.enable_x64(self.x64), jax.default_matmul_precision(self.products):
                    arrays = self._launch(now, tile)
            except (jax.errors.JaxRuntimeError, ValueError) as error:
                if not re.search("RESOURCE_EXHAUSTED|out of memory", str(error), re.IGNORECASE):
                    raise
                if tile == 1:
                    raise MemoryError("one member alone does not fit in memory") from error
                self.tile = min(self.tile, tile // 2)
                continue
            done.append((now, self.work.reduce(arrays)))
            numbers = numbers[len(now) :]
        return done


def in_turn(
    submit: Callable[[range], Any],
    finished: Callable[[Any], bool],
    parts: Iterable[range],
    ahead: Callable[[], int],
) -> Iterator[list[Tile]]:
    """Yield each part's tiles in order, and an empty list now and then while waiting.

    Only a few parts are submitted ahead, so that finished ones do not pile up.
    """
    queue: collections.deque[Any] = collections.deque()
    waiting = iter(parts)
    try:
        while True:
            queue.extend(
                submit(part) for _, part in zip(range(ahead() - len(queue)), waiting, strict=False)
            )
            if not queue:
                return
            yield queue.popleft().result() if finished(queue[0]) else []
    finally:
        for future in queue:
            future.cancel()


def in_parts(ranges: Iterable[range], size: int) -> Iterator[range]:
    """Cut ranges into parts of at most `size`."""
    return (whole[i : i + size] for whole in ranges for i in range(0, len(whole), size))


def local_tiles(runner: Runner, threads: int, ranges: list[range]) -> Iterator[list[Tile]]:
    """Run `ranges` on threads of this process."""
    pool, parts = ThreadPoolExecutor(threads), in_parts(ranges, runner.tile * len(runner.devices))
    try:
        yield from in_turn(
            lambda part: pool.submit(runner, part),
            lambda future: bool(wait([future], 0.25).done),
            parts,
            lambda: 2 * threads,
        )
    finally:
        pool.shutdown(wait=False)
