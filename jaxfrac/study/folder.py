"""A study's output folder: one run at a time, and a checkpoint until all its jobs are done."""

import contextlib
import os
import shutil
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import filelock

from jaxfrac._common.atomic import DRAFT

CHECKPOINT = ".checkpoint"


@contextlib.contextmanager
def claimed(out: Path, used: Iterable[Path], say: Callable[[str], None]) -> Iterator[None]:
    """Hold the folder. If all goes well, remove the pieces that this run used, and no others."""
    out.mkdir(parents=True, exist_ok=True)
    with _locked(out, say) as alone:
        if alone:  # These were cut short by a kill.
            for draft in (*out.glob(f"{DRAFT}*"), *out.glob(f"{CHECKPOINT}/*/{DRAFT}*")):
                draft.unlink()
        yield
        for folder in used:
            shutil.rmtree(folder, ignore_errors=True)
        with contextlib.suppress(OSError):
            (out / CHECKPOINT).rmdir()


@contextlib.contextmanager
def _locked(folder: Path, say: Callable[[str], None]) -> Iterator[bool]:
    """Wait for any other run, and yield whether locks work here. A lock dies with its process."""
    path = folder / ".lock"
    lock = filelock.FileLock(path, fallback_to_soft=False)
    with contextlib.suppress(OSError):  # Some file systems have no locks.
        while not lock.is_locked:
            with path.open("a") as before:
                try:
                    lock.acquire(blocking=False)
                except filelock.Timeout:
                    say(f"Waiting for another run that writes to {folder}.")
                    lock.acquire()
                # The last holder removes the file, and a lock on that one keeps nobody out.
                with path.open("a") as after:
                    if not os.path.sameopenfile(before.fileno(), after.fileno()):
                        lock.release()
    try:
        yield lock.is_locked
    finally:
        with contextlib.suppress(OSError):
            path.unlink()
        lock.release()
