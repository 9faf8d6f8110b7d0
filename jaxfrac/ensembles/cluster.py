"""Share members among the workers of a Dask cluster. Dask schedules, and reruns what is lost."""

import contextlib
import functools
import os
import pickle
import sys
import time
from collections.abc import Generator
from concurrent.futures import CancelledError, Future
from pathlib import Path
from typing import TYPE_CHECKING

import jax
import numpy as np

from jaxfrac._common.errors import InputError
from jaxfrac.backends.choice import Choice
from jaxfrac.backends.devices import precision, read_devices
from jaxfrac.backends.plans import TILE_BYTES, cpu_plan, power_below
from jaxfrac.ensembles.members import Members
from jaxfrac.ensembles.tiles import Runner, in_parts, in_turn
from jaxfrac.ensembles.work import Done, Work
from jaxfrac.problem import Problem
from jaxfrac.version import VERSION

if TYPE_CHECKING:
    from distributed import Client

_MOST_PER_TASK = 2**16
_LIBRARIES = {"jax", "jaxfrac", *sys.stdlib_module_names}  # wherever they lie
_UNPICKLABLE = (TypeError, ValueError, RuntimeError, pickle.PicklingError)


def connect(address: str) -> "Client":
    """Return a client of the scheduler at `address`."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError('a cluster needs Dask: pip install "jaxfrac[cluster]".') from None
    try:
        return Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {address} ({error}).") from None


def _is_users(name: str, module: object) -> bool:
    """Say whether this is a top-level module or package that was not installed."""
    spec = None if "." in name or name in _LIBRARIES else getattr(module, "__spec__", None)
    if spec is None or spec.name != name:
        return False
    places = [spec.origin] if spec.has_location else spec.submodule_search_locations or []
    return any({"site-packages", "dist-packages"}.isdisjoint(Path(x).parts) for x in places)


def _packed(*objects: object) -> bytes:
    """Pickle the objects. The user's own code goes by value, as the workers may lack it."""
    import cloudpickle

    with contextlib.suppress(*_UNPICKLABLE), contextlib.ExitStack() as stack:
        for name, module in sys.modules.copy().items():
            if _is_users(name, module) and name not in cloudpickle.list_registry_pickle_by_value():
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
        return cloudpickle.dumps(objects)
    try:  # What cannot travel, the workers may be able to import.
        return cloudpickle.dumps(objects)
    except _UNPICKLABLE as error:
        raise InputError(f"the model cannot be sent to the workers: {error}") from error


# The same bytes give the same objects, so a worker compiles once for all its tasks.
_unpacked = functools.lru_cache(maxsize=32)(pickle.loads)


def _setup() -> str:
    return f"jaxfrac {VERSION} with JAX {jax.__version__}"


def _task(
    setup: str, x64: bool, products: str, code: bytes, first: int, part: Members
) -> tuple[list[Done], set[str]]:
    """Return the tiles of a part of the members, and the back ends that ran them."""
    if setup != _setup():
        raise InputError(f"a worker runs {_setup()}, and the client {setup}. Make them the same.")
    # Workers may share a GPU. JAX reads this at its first array, so arrays come as bytes.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    with jax.enable_x64(x64), jax.default_matmul_precision(products):
        problem, work, tile, name, _ = _unpacked(code)
        backend = Choice(read_devices(None), name)
        if not work.tile and backend.devices[0].platform != "cpu":
            tile = backend.plan(work.program, problem, part.at(np.arange(1)), part.size, False).tile
        tiles = Runner(backend, problem, part, work, tile)(range(part.size))
    return [(range(first + x.start, first + x.stop), arrays) for x, arrays in tiles], backend.ran


def _finished(future: Future) -> bool:
    for _ in range(50):
        if future.done():
            return True
        time.sleep(0.005)
    return False


def cluster_tiles(
    client: "Client",
    backend: Choice,
    problem: Problem,
    members: Members,
    work: Work,
    ranges: list[range],
) -> Generator[list[Done] | None, None, None]:
    """Run `ranges` on the client's workers, which may still be waiting in a queue."""
    from distributed import KilledWorker

    tile = work.tile or cpu_plan(work.program, problem, members.size).tile
    code = _packed(problem, work, tile, backend.name, precision())
    task = functools.partial(_task, _setup(), *precision(), code)

    def ahead() -> int:  # Asked again and again, since workers come and go.
        return 4 * max(sum(client.nthreads().values()), 16)

    def size() -> int:  # Several tasks a thread even out the load, and lose little with a worker.
        most = min(members.size / (2 * ahead()), TILE_BYTES / 8 / work.program.output)
        return max(power_below(min(most, _MOST_PER_TASK)), tile)

    def submit(part: range) -> Future:
        return client.submit(functools.partial(task, part.start, members.part(part)), pure=False)

    parts = (part for large in in_parts(ranges, size()) for part in in_parts([large], size()))
    try:
        with contextlib.closing(in_turn(submit, _finished, parts, ahead)) as results:
            for tiles, ran in (result or ([], set()) for result in results):
                backend.ran |= ran
                yield tiles
    except KilledWorker as error:
        raise OSError("workers kept dying. They may need more memory: see their logs") from error
    except CancelledError as error:
        raise ConnectionError("the scheduler was lost, or cancelled the work") from error
    except ImportError as error:
        raise InputError(f"the workers lack code that cannot be sent: {error}.") from error
