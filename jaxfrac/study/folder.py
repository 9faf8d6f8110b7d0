"""A study's output folder: one run at a time, and a checkpoint until all its jobs are done."""

import contextlib
import os
import shutil
from collections.abc import Callable, Iterator
from pathlib import Path

from jaxfrac.atomic import DRAFT
from jaxfrac.batch.placement import placement

CHECKPOINT = ".checkpoint"


@contextlib.contextmanager
def claimed(out: Path, say: Callable[[str], None]) -> Iterator[None]:
    """Hold the folder. If all goes well, remove the pieces that this run used, and no others."""
    out.mkdir(parents=True, exist_ok=True)
    with _locked(out, say) as alone:
        if alone:  # These were cut short by a kill.
            for draft in (*out.glob(f"{DRAFT}*"), *out.glob(f"{CHECKPOINT}/*/{DRAFT}*")):
                draft.unlink()
        yield
        for folder in placement().folders:
            shutil.rmtree(folder, ignore_errors=True)
        with contextlib.suppress(OSError):
            (out / CHECKPOINT).rmdir()


@contextlib.contextmanager
def _locked(folder: Path, say: Callable[[str], None]) -> Iterator[bool]:
    """Wait for any other run, and yield whether locks work here. A lock dies with its process."""
    with contextlib.ExitStack() as stack:
        locked = False
        with contextlib.suppress(ImportError, OSError):  # as on Windows
            import fcntl

            handle = os.open(folder, os.O_RDONLY)
            stack.callback(os.close, handle)
            try:
                fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                say(f"Waiting for another run that writes to {folder}.")
                fcntl.flock(handle, fcntl.LOCK_EX)
            locked = True
        yield locked
