"""Run a program for one trajectory over many members, a tile at a time, on this machine."""

import collections
import itertools
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import TypeVar

import jax

from jaxfrac.backends.base import Backend, is_out_of_memory
from jaxfrac.backends.devices import precision
from jaxfrac.ensembles.members import Members
from jaxfrac.ensembles.work import Done, Tile, Work
from jaxfrac.problem import Problem

_Result = TypeVar("_Result")


class Runner:
    """Runs ranges of members. When a device is out of memory, it halves the tile and goes on."""

    def __init__(
        self, backend: Backend, problem: Problem, members: Members, work: Work, tile: int
    ) -> None:
        self.backend, self.problem, self.members, self.work = backend, problem, members, work
        self.tile, (self.x64, self.products) = tile, precision()

    def _launch(self, numbers: range, size: int) -> Done:
        tile = Tile(self.backend, self.problem, self.members.part(numbers), size)
        with jax.default_device(self.backend.devices[0]):  # for what the lead computes itself
            return numbers, jax.tree.leaves(self.work.lead(tile, self.work.program))

    def __call__(self, numbers: range) -> list[Done]:
        """Return the arrays of the tiles that make up `numbers`."""
        done = []
        while numbers:
            size = self.tile
            try:
                with jax.enable_x64(self.x64), jax.default_matmul_precision(self.products):
                    done.append(self._launch(numbers[:size], size))
                numbers = numbers[size:]
            except (jax.errors.JaxRuntimeError, ValueError) as error:
                if not is_out_of_memory(error):
                    raise
                if size == 1:
                    raise MemoryError("one member alone does not fit in memory") from error
                self.tile = min(self.tile, size // 2)
        return done


def in_turn(
    submit: Callable[[range], Future[_Result]],
    finished: Callable[[Future], bool],
    parts: Iterable[range],
    ahead: Callable[[], int],
) -> Generator[_Result | None, None, None]:
    """Yield each part's result in order, and None now and then while waiting.

    Only a few parts are submitted ahead, so that finished ones do not pile up.
    """
    queue: collections.deque[Future] = collections.deque()
    waiting = iter(parts)
    try:
        while True:
            queue.extend(map(submit, itertools.islice(waiting, max(ahead() - len(queue), 0))))
            if not queue:
                return
            yield queue.popleft().result() if finished(queue[0]) else None
    finally:
        for future in queue:
            future.cancel()


def in_parts(ranges: Iterable[range], size: int) -> Iterator[range]:
    """Cut ranges into parts of at most `size`."""
    return (whole[i : i + size] for whole in ranges for i in range(0, len(whole), size))


def local_tiles(
    runner: Runner, threads: int, ranges: list[range]
) -> Generator[list[Done] | None, None, None]:
    """Run `ranges` on threads of this process."""
    pool, parts = ThreadPoolExecutor(threads), in_parts(ranges, runner.tile)
    try:
        yield from in_turn(
            lambda part: pool.submit(runner, part),
            lambda future: bool(wait([future], 0.25).done),
            parts,
            lambda: 2 * threads,
        )
    except BaseException:
        runner.backend.stop()
        raise
    finally:
        pool.shutdown(wait=False)
