"""Where a job's members run, and where their results are kept. Only rounding depends on this."""

import shutil
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from jaxfrac._common.atomic import as_path, check_folder, nearest_existing
from jaxfrac._common.errors import InputError
from jaxfrac._common.limits import check_output, memory
from jaxfrac.backends.choice import Choice
from jaxfrac.backends.devices import read_devices
from jaxfrac.ensembles.members import Members

if TYPE_CHECKING:
    from distributed import Client


@dataclass(frozen=True)
class Place:
    """`resumed` collects the parts of `checkpoint` that are used, and the members found in each."""

    backend: Choice
    client: "Client | None" = None
    checkpoint: Path | None = None
    resumed: dict[Path, int] = field(default_factory=dict)

    def will_stream(self, members: Members, each: float, remedy: str) -> bool:
        """Say whether a result of `each` bytes a member stays on disk, if it fits anywhere."""
        check_output(members.size * 16, "Sweep fewer values")  # Which failed stays in memory.
        size, folder = members.size * (each + 5), self.checkpoint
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


def read_place(
    device: object = None,
    client: object = None,
    checkpoint: object = None,
    backend: object = "auto",
) -> Place:
    """Check a job's `device`, `client`, `checkpoint` and `backend`."""
    if client is not None and not (hasattr(client, "submit") and hasattr(client, "nthreads")):
        raise InputError(f"client must be a dask.distributed.Client, not {client!r:.60}.")
    if client is not None and device is not None:
        raise InputError("give device or client, not both: each worker uses its own devices.")
    if folder := None if checkpoint is None else as_path(checkpoint).absolute():
        check_folder(folder)
    return Place(Choice(read_devices(device), backend), client, folder)


def stream_above() -> float:
    """Return the size in bytes above which a result stays on disk if it can."""
    return min(5e8, 0.1 * memory())
