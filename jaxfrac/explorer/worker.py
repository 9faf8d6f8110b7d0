"""The one thread that computes. Work comes as generators, and is dropped between their steps."""

import contextlib
import threading
import traceback
import warnings
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple

import jaxfrac as jf


class Notice(NamedTuple):
    """A warning of a job, or the error that ended it."""

    text: str
    is_error: bool


class Worker:
    """Takes a step of each piece of work in turn, and hands what that yields to its listener."""

    def __init__(self) -> None:
        self._work: dict[Hashable, tuple[Iterator[object], Callable[[object], object]]] = {}
        self._changed, self._closed = threading.Condition(), False
        threading.Thread(target=self._run, daemon=True, name="jaxfrac explorer").start()

    def begin(
        self, key: Hashable, steps: Iterator[object], tell: Callable[[object], object]
    ) -> None:
        """Take this work in place of any with the same key."""
        with self._changed:
            self._work[key] = steps, tell
            self._changed.notify()

    def drop(self, key: Hashable) -> None:
        with self._changed:
            self._work.pop(key, None)

    def close(self) -> None:
        with self._changed:
            self._closed = True
            self._changed.notify()

    def _run(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._work or self._closed)
                if self._closed:
                    return
                key, work = next(iter(self._work.items()))
            found, going = _step(work[0])
            with self._changed:
                if self._work.get(key) is not work:
                    continue
                del self._work[key]
                if going:
                    self._work[key] = work
            for item in found:
                work[1](item)


class _WarningRouter:
    """Takes the place of `warnings.showwarning`, and passes on all but a worker's warnings."""

    of_thread = threading.local()

    def __init__(self, show: Callable[..., None]) -> None:
        self._show = show

    def __call__(self, message: object, category: type[Warning], *args: Any, **more: Any) -> None:
        caught = getattr(self.of_thread, "caught", None)
        if caught is None:
            self._show(message, category, *args, **more)
        elif issubclass(category, UserWarning):
            caught.append(str(message))


@contextlib.contextmanager
def _own_warnings() -> Iterator[list[str]]:
    """Collect the warnings of this thread alone.

    `warnings.catch_warnings` acts on the whole process, so it would take a notebook's warnings too.
    """
    if not isinstance(warnings.showwarning, _WarningRouter):
        warnings.showwarning = _WarningRouter(warnings.showwarning)
    # Setting a filter also makes Python forget which warnings it has shown, so they come again.
    warnings.filterwarnings("always", module=r"jaxfrac\.explorer\.", append=True)
    caught: list[str] = []
    _WarningRouter.of_thread.caught = caught
    try:
        yield caught
    finally:
        _WarningRouter.of_thread.caught = None


def _step(steps: Iterator[object]) -> tuple[list[object], bool]:
    """Return what there is to tell of one step, and whether more may follow."""
    with _own_warnings() as caught:
        try:
            found, going = next(steps), True
        except StopIteration:
            found, going = None, False
        except Exception as error:  # The page must go on, whatever the model does.
            if not isinstance(error, jf.InputError | OSError | MemoryError):
                traceback.print_exc()
            found, going = Notice(str(error) or type(error).__name__, True), False
    notices = [Notice(text, False) for text in caught]
    return [x for x in (found, *notices) if x is not None], going
