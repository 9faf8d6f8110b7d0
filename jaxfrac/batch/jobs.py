"""Jobs check all their input before they compile or run anything."""

import functools
import inspect
import typing
from collections.abc import Callable
from typing import Any, TypeVar

from jaxfrac.batch.placement import placed

_Result = TypeVar("_Result")
_PLACES = {
    "device": '"cpu", "gpu", "gpu:1", a JAX device, or a list. By default, all GPUs or the CPU.',
    "client": "A `dask.distributed.Client`, whose workers share the members.",
    "checkpoint": "A folder that keeps finished work for a later call, and very large results.",
}


def job(
    prepare: Callable[..., Callable[[], _Result]], places: tuple[str, ...] = ("device",)
) -> Callable[..., _Result]:
    """Make a job of a function that checks its arguments and returns the work still to do.

    The job also takes the `places` as keywords. A study calls `inspect.unwrap(job)` to check all
    its jobs before it runs the first.
    """

    @functools.wraps(prepare)
    def run(*args: Any, **kwargs: Any) -> _Result:
        with placed(**{name: kwargs.pop(name, None) for name in places}):
            return prepare(*args, **kwargs)()

    signature = inspect.signature(prepare)
    added = (inspect.Parameter(x, inspect.Parameter.KEYWORD_ONLY, default=None) for x in places)
    run.__signature__ = signature.replace(  # type: ignore[attr-defined]
        parameters=[*signature.parameters.values(), *added],
        return_annotation=typing.get_args(signature.return_annotation)[-1],
    )
    lines = "".join(f"\n    {name}: {_PLACES[name]}" for name in places)
    run.__doc__ = f"{inspect.cleandoc(prepare.__doc__ or '')}\n\nOther Parameters:{lines}"
    return run


def sweeping_job(prepare: Callable[..., Callable[[], _Result]]) -> Callable[..., _Result]:
    """Make a job whose members can be shared out and checkpointed."""
    return job(prepare, tuple(_PLACES))
