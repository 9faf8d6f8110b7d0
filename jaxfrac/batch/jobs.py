"""Jobs check all their input before they compile or run anything."""

import functools
import inspect
import typing
from collections.abc import Callable
from typing import ParamSpec, TypeVar

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def job(prepare: Callable[_Arguments, Callable[[], _Result]]) -> Callable[_Arguments, _Result]:
    """Make a job of a function that checks its arguments and returns the work still to do.

    A study calls `inspect.unwrap(job)` to check all its jobs before it runs the first.
    """

    @functools.wraps(prepare)
    def run(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        return prepare(*args, **kwargs)()

    signature = inspect.signature(prepare)
    result = typing.get_args(signature.return_annotation)[-1]
    run.__signature__ = signature.replace(return_annotation=result)  # type: ignore[attr-defined]
    return run


sweeping_job = job
