"""Where a job's members run, and where their results are kept. None of this changes a result."""

import contextvars
import dataclasses
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import jax

from jaxfrac.atomic import as_path, check_folder, nearest_existing
from jaxfrac.batch.devices import read_devices
from jaxfrac.batch.members import Members
from jaxfrac.errors import InputError
from jaxfrac.limits import check_output, memory


@dataclass(frozen=True)
class Placement:
    """The last two collect the parts of `checkpoint` in use, and the members found in each."""

    device: Any = None
    client: Any = None
    checkpoint: Path | None = None
    folders: set[Path] = field(default_factory=set)
    resumed: list[int] = field(default_factory=list)


_CURRENT: contextvars.ContextVar[Placement | None] = contextvars.ContextVar("place", default=None)


def placement() -> Placement:
    """Return the placement that is in force."""
    return _CURRENT.get() or Placement()


@contextmanager
def placed(device: Any = None, client: Any = None, checkpoint: Any = None) -> Iterator[Placement]:
    """Run the jobs inside on `device` or `client`, and keep their work in `checkpoint`."""
    given: dict[str, Any] = {}
    if client is not None:
        if not (hasattr(client, "submit") and hasattr(client, "nthreads")):
            raise InputError(f"client must be a dask.distributed.Client, not {client!r:.60}.")
        if device is not None:
            raise InputError("give device or client, not both: each worker uses its own devices.")
        given["client"] = client
    if checkpoint is not None:
        given |= {"checkpoint": as_path(checkpoint).absolute(), "folders": set(), "resumed": []}
        check_folder(given["checkpoint"])
    if device is not None:
        given["device"] = read_devices(device)
    token = _CURRENT.set(dataclasses.replace(placement(), **given))
    try:
        with nullcontext() if device is None else jax.default_device(given["device"][0]):
            yield placement()
    finally:
        _CURRENT.reset(token)


def stream_above() -> float:
    """Return the size in bytes above which a result stays on disk if it can."""
    return min(5e8, 0.1 * memory())


def will_stream(members: Members, each: float, remedy: str) -> bool:
    """Say whether a result of `each` bytes a member stays on disk. Refuse one that fits nowhere."""
    check_output(members.size * 16, "Sweep fewer values")  # Whether each failed stays in memory.
    size = members.size * (each + 5)
    folder = placement().checkpoint
    if folder is None or size <= stream_above():
        check_output(size, f"{remedy}. Or give checkpoint=FOLDER, to stream it to disk")
        return False
    free = shutil.disk_usage(nearest_existing(folder)).free
    kept = sum(path.stat().st_size for path in folder.glob("*/*.npz"))
    if 2 * size > free + kept:  # once in pieces, and once saved
        raise InputError(
            f"the result needs {size / 1e9:,.1f} GB, and twice that on disk, where "
            f"{free / 1e9:,.1f} GB are free. {remedy}."
        )
    return True
