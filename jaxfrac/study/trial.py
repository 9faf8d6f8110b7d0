"""A few jobs on both back ends, with their agreement and speeds, as text for a report."""

import platform
import time
from collections.abc import Callable
from functools import partial
from importlib.metadata import version

import numpy as np
import xarray as xr

from jaxfrac import models
from jaxfrac._common.errors import InputError
from jaxfrac.backends.devices import read_devices
from jaxfrac.backends.fused.gpu import DISTRUSTED
from jaxfrac.jobs.bifurcation import bifurcation
from jaxfrac.jobs.ensemble import ensemble
from jaxfrac.jobs.lyapunov import lyapunov
from jaxfrac.model import Model
from jaxfrac.problem import Problem
from jaxfrac.version import VERSION

Job = Callable[..., xr.Dataset]
_PACKAGES = ("jax", "jaxlib", "llvmlite", "numpy")


def _jobs(members: int) -> dict[str, tuple[Job, Problem, str]]:
    """Return jobs, with their problems and a variable. None is chaotic, so all must agree."""
    logistic = Problem(models.logistic_map, [0.3], scheme="map")
    lorenz = Problem(models.lorenz, (1, 1, 1), order=0.9, dt=0.01, steps=2000)
    cell = Model.from_equations({"x": "a*atan(x) - x^3 + sin(t)"}, {"a": 2})
    forced = Problem(cell, [1], dt=0.01, steps=2000, scheme="rk4", dtype="float32")
    r, rho = {"r": np.linspace(3.1, 3.4, members)}, {"rho": np.linspace(2, 12, members)}
    final = partial(ensemble, save="final")
    return {
        "a map's diagram": (partial(bifurcation, sweep=r, transient=50_000, keep=8), logistic, "x"),
        "a map's exponent": (
            partial(lyapunov, sweep=r, transient=1000, steps=50_000),
            logistic,
            "exponent",
        ),
        "an ensemble with memory": (partial(final, sweep=rho), lorenz, "x"),
        "atan and sin, float32": (partial(final, sweep={"a": r["r"]}), forced, "x"),
    }


def _timed(job: Job, **place: object) -> tuple[xr.Dataset, str]:
    """Return a result, and the seconds of the first call and of the second."""
    seconds = []
    for _ in range(2):
        start, result = time.perf_counter(), job(**place)
        seconds.append(f"{time.perf_counter() - start:.3f}")
    return result, " | ".join(seconds)


def try_back_ends(device: object, echo: Callable[[str], None]) -> bool:
    """Print a table, and say whether all is well. It is if a device has no fused back end."""
    devices, agreed = read_devices(device), True
    first, members = devices[0], len(devices) * (1024 if devices[0].platform == "cpu" else 32_768)
    packages = ", ".join(f"{name} {version(name)}" for name in _PACKAGES)
    echo(f"jaxfrac {VERSION}, {packages}, Python {platform.python_version()}")
    about = [platform.platform(), *first.client.platform_version.splitlines()]
    if capability := getattr(first, "compute_capability", None):
        about.append(f"compute capability {capability}")
    echo(f"{', '.join(about)}\n\nSeconds for {members:,} members:\n")
    echo("| job | XLA, first | again | fused, first | again | difference | verdict |")
    echo("|---" * 7 + "|")
    for name, (job, problem, variable) in _jobs(members).items():
        run = partial(job, problem, device=devices)
        expected, slow = _timed(run, backend="xla")
        try:
            found, fast = _timed(run, backend="fused")
        except InputError as error:
            agreed &= DISTRUSTED not in str(error)
            echo(f"| {name} | {slow} | | | | {str(error).partition('. Use')[0]} |")
            continue
        x, y = found[variable].values, expected[variable].values
        difference = np.abs(x - y).max() / np.abs(y).max()
        agrees = bool(difference < np.finfo(problem.dtype).eps ** 0.5)
        agreed &= agrees
        verdict = "agree" if agrees else "DISAGREE"
        echo(f"| {name} | {slow} | {fast} | {difference:.0e} | {verdict} |")
    return agreed
