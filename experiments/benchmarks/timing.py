"""Time contenders side by side. Each has processes of its own, for its first call and memory."""

import contextlib
import multiprocessing
import os
import platform
import re
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

CORES = len(os.sched_getaffinity(0))
Call = Callable[[], Any]
Setup = Callable[[], Call]  # It imports what it needs, and returns the call to time.
_ROUNDS, _SECONDS = 25, 10  # A contender is timed so often, or until it has taken so long.
_calls: list[Call] = []


class Timing(NamedTuple):
    result: np.ndarray
    first: float  # seconds, with compiling
    best: float  # seconds, the least of the later calls
    memory: float  # GB, the peak of its processes

    def __str__(self) -> str:
        return f"{seconds(self.best)} | {seconds(self.first)} | {self.memory:.2f} GB"


def seconds(value: float) -> str:
    return f"{value:.3g} s" if value >= 0.9995 else f"{1e3 * value:.3g} ms"


def _set_up(setup: Setup) -> None:
    _calls.append(setup())


def _once(first: bool) -> tuple[float, Any]:
    start = time.perf_counter()
    result = np.asarray(_calls[0]())  # This also waits for JAX.
    return time.perf_counter() - start, result if first else None


def _peak() -> float:
    status = Path("/proc/self/status").read_text()  # getrusage would count the parent's peak.
    return int(re.findall(r"VmHWM:\s*(\d+)", status)[0]) * 1024 / 1e9


def side_by_side(contenders: Mapping[Any, Setup | Sequence[Setup]]) -> dict[Any, Timing]:
    """Time the contenders in turn, so that a busy moment of the machine hits them all.

    One that is serial may give a setup for each core, whose results are joined.
    """
    spawn = multiprocessing.get_context("spawn")
    with contextlib.ExitStack() as stack:
        pools = {
            name: [
                stack.enter_context(ProcessPoolExecutor(1, spawn, _set_up, (share,)))
                for share in (setup if isinstance(setup, Sequence) else [setup])
            ]
            for name, setup in contenders.items()
        }

        def on_all(name: Any, function: Any, *args: Any) -> list[Any]:
            return [x.result() for x in [pool.submit(function, *args) for pool in pools[name]]]

        for name in pools:
            on_all(name, int)  # All have finished importing before any is timed.
        firsts = {name: on_all(name, _once, True) for name in pools}
        times: dict[Any, list[float]] = {name: [] for name in pools}
        for _ in range(_ROUNDS):
            for name in (name for name in pools if sum(times[name]) < _SECONDS):
                times[name].append(max(took for took, _ in on_all(name, _once, False)))
        return {
            name: Timing(
                np.concatenate([np.atleast_1d(result) for _, result in first]),
                max(took for took, _ in first),
                min(times[name]),
                sum(on_all(name, _peak)),
            )
            for name, first in firsts.items()
        }


def report(work: str, found: Mapping[str, Timing], units: Mapping[str, float] | float) -> None:
    """Print a table. `units` counts members times steps, and ratios are to the first row."""
    each = {
        k: x.best / (units[k] if isinstance(units, Mapping) else units) for k, x in found.items()
    }
    print(f"\n| {work} | ratio | ns per member and step | later calls | first call | memory |")
    print("|---|---|---|---|---|---|")
    for name, timing in found.items():
        ratio = each[name] / next(iter(each.values()))
        print(f"| {name} | {_figure(ratio)} | {_figure(1e9 * each[name])} | {timing} |", flush=True)


def _figure(value: float) -> str:
    return f"{float(f'{value:.3g}'):,.0f}" if value >= 99.5 else f"{value:.3g}"


def machine() -> str:
    """Return what the figures were measured on."""
    names = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    versions = [f"Python {platform.python_version()}"]
    for name in ("jax", "pynamicalsys", "hidden-attractors-fo", "FDEint", "torch", "pycaputo"):
        with contextlib.suppress(metadata.PackageNotFoundError):
            versions.append(f"{name} {metadata.version(name)}")
    return f"{names[0] if names else platform.machine()}, {CORES} cores; {', '.join(versions)}"
