"""Time calls side by side."""

import os
import platform
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax


class Timing(NamedTuple):
    result: Any
    first: float  # with compiling
    best: float


def side_by_side(*calls: Callable[[], Any], repeats: int = 5) -> list[Timing]:
    """Time the calls in turn, so that a busy moment of the machine hits them all."""
    rounds = [[_once(call) for call in calls] for _ in range(repeats + 1)]
    return [
        Timing(times[0][0], times[0][1], min(seconds for _, seconds in times[1:]))
        for times in zip(*rounds, strict=True)
    ]


def _once(call: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    result = jax.block_until_ready(call())
    return result, time.perf_counter() - start


def machine() -> str:
    """Return what the figures were measured on."""
    return (
        f"{platform.machine()}, {os.cpu_count()} cores, {jax.default_backend()}, "
        f"Python {platform.python_version()}, JAX {jax.__version__}"
    )
