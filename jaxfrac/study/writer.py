"""Write one job's files in a second process, while the next job computes.

A thread would gain little: drawing and tracing are both Python, and would take turns.
"""

import contextlib
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import xarray as xr
from tqdm import tqdm

from jaxfrac._common.limits import cores
from jaxfrac.study.outputs import write_outputs
from jaxfrac.study.sweeps import Tables

_MOST_BYTES = 20e6  # A larger result is dear to copy, and Ctrl-C would wait long for its files.


class Writer:
    """Writes results and says so, one after the other. With a `process`, it may lag by one."""

    def __init__(self, say: Callable[[str], None], process: ProcessPoolExecutor | None) -> None:
        self._say, self._process, self._listener = say, process, ThreadPoolExecutor(1)
        self._pending: Future[None] | None = None

    def write(self, data: xr.Dataset, stem: Path, chosen: set[str], looks: Tables) -> None:
        self.finish()
        if self._process and data.nbytes <= _MOST_BYTES:
            with contextlib.suppress(BrokenExecutor):
                lines = self._process.submit(write_outputs, data, stem, chosen, looks)
                self._pending = self._listener.submit(lambda: self._tell(lines.result()))
                return
        self._tell(write_outputs(data, stem, chosen, looks))

    def finish(self) -> None:
        """Wait until the last result is written, and raise the error if it could not be."""
        try:
            if self._pending:
                self._pending.result()
        except BrokenExecutor:
            raise OSError("the process that writes the results was killed") from None

    def _tell(self, lines: list[str]) -> None:
        with tqdm.external_write_mode():  # The next job's bar makes way.
            for line in lines:
                self._say(line)


@contextlib.contextmanager
def second_process(wanted: bool) -> Iterator[ProcessPoolExecutor | None]:
    """Yield a fork of this process, if it would help. It must come before JAX starts threads."""
    process = None
    if wanted and sys.platform == "linux" and cores() > 1:
        with contextlib.suppress(OSError, NotImplementedError):  # It may be forbidden.
            pool = ProcessPoolExecutor(1, multiprocessing.get_context("fork"), _follow_parent)
            pool.submit(_import_ahead)
            process = pool
    with process or contextlib.nullcontext():
        yield process


def _follow_parent() -> None:
    """Leave Ctrl-C to the parent, and end with it: only its lock lets us write to the folder."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _import_ahead() -> None:
    import h5netcdf  # noqa: F401

    import jaxfrac.plots.choice  # noqa: F401
