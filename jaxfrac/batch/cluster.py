"""Share members among the workers of a Dask cluster. Dask schedules, and reruns what is lost."""

import contextlib
import dataclasses
import functools
import pickle
import sys
import sysconfig
import time
from collections.abc import Iterator
from typing import Any

import jax

from jaxfrac.batch.devices import read_devices
from jaxfrac.batch.members import Members
from jaxfrac.batch.plans import TILE_BYTES, cpu_tile, plan_for, power_below
from jaxfrac.batch.tiles import Runner, in_parts, in_turn
from jaxfrac.batch.work import Tile, Work
from jaxfrac.errors import InputError
from jaxfrac.problem import Problem
from jaxfrac.version import VERSION

_MOST_PER_TASK = 2**16


def connect(address: str) -> Any:
    """Return a client of the scheduler at `address`."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError('a cluster needs Dask: pip install "jaxfrac[cluster]".') from None
    try:
        return Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {address} ({error}).") from None


def packed(model: Any, *more: Any) -> bytes:
    """Pickle a model and more. A user's own module goes by value, as the workers may lack it."""
    import cloudpickle

    module = sys.modules.get(getattr(model.rhs, "__module__", None) or "")
    source = getattr(module, "__file__", None) or ""
    installed = source.startswith((sysconfig.get_path("purelib"), sysconfig.get_path("stdlib")))
    with contextlib.ExitStack() as stack:
        if module and source and not installed and not module.__name__.startswith("jaxfrac"):
            cloudpickle.register_pickle_by_value(module)
            stack.callback(cloudpickle.unregister_pickle_by_value, module)
        try:
            return cloudpickle.dumps((model, *more))
        except (TypeError, pickle.PicklingError) as error:
            raise InputError(f"the model cannot be sent to the workers: {error}") from error


# The same bytes give the same objects, so a worker compiles once for all its tasks.
unpacked = functools.lru_cache(maxsize=32)(pickle.loads)


def _setup() -> str:
    return f"jaxfrac {VERSION} with {jax.dtypes.result_type(float)}"


def _task(code: bytes, setup: str, problem: Problem, part: Members, work: Work, tile: int) -> Any:
    if setup != _setup():
        raise InputError(f"a worker runs {_setup()}, and the client {setup}. Make them the same.")
    model, scheme, settings = unpacked(code)
    problem = problem._unchecked(model=model, scheme=scheme)
    work, devices = dataclasses.replace(work, settings=settings), read_devices(None)
    plan = plan_for(problem, work, part.size, devices)
    plan = plan if plan.wide else plan._replace(tile=tile)
    return Runner(problem, part, work, plan, devices)(range(part.size))


def _numbered(first: int, *arguments: Any) -> list[Tile]:
    return [(range(first + x.start, first + x.stop), arrays) for x, arrays in _task(*arguments)]


def _finished(future: Any) -> bool:
    for _ in range(50):
        if future.done():
            return True
        time.sleep(0.005)
    return False


def cluster_tiles(
    client: Any, problem: Problem, members: Members, work: Work, ranges: list[range]
) -> Iterator[list[Tile]]:
    """Run `ranges` on the client's workers, which may still be waiting in a queue."""
    code = packed(problem.model, problem.scheme, work.settings)
    numbers = problem._unchecked(model=None, scheme=None)
    rest, tile = dataclasses.replace(work, settings=None), cpu_tile(problem, work, members.size)
    threads = sum(client.nthreads().values()) or 16
    # Several tasks a thread even out the load, and lose little with a worker.
    size = min(members.size / (8 * threads), TILE_BYTES / 8 / work.output, _MOST_PER_TASK)

    def submit(part: range) -> Any:
        own = members.part(part)
        task = functools.partial(_numbered, part.start, code, _setup(), numbers, own, rest, tile)
        return client.submit(task, pure=False)

    parts = in_parts(ranges, max(power_below(size), tile))
    yield from in_turn(submit, _finished, parts, 4 * max(threads, 16))
