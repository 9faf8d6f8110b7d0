"""Error against time for every Caputo scheme and peer, on a problem with an exact solution."""

import math
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import jaxfrac as jf
from experiments.benchmarks import solvers
from experiments.benchmarks.timing import Call, seconds

ORDER, Y0, TARGET = 0.7, np.array([1.0, 0.0]), 1e-6
PICTURE = Path("results/bench/precision.png")
_SECONDS = 1  # A curve ends once a run takes so long.
_NOT_CAPUTO = ("map", "euler", "rk4", "piecewise_constant")


def f(t: Any, y: Any) -> tuple[Any, ...]:
    return -y[0], y[0] - 2 * y[1]


def jacobian(t: Any, y: Any) -> tuple[Any, ...]:
    return (-1.0, 0.0), (1.0, -2.0)


def ours(scheme: str, dt: float, steps: int) -> Call:
    model = jf.Model.from_equations({"x": "-x", "y": "x - 2*y"})
    problem = jf.Problem(model, Y0, order=ORDER, dt=dt, steps=steps, scheme=scheme)
    return lambda: jf.solve(problem).y


def curve(setup: Callable[[float, int], Call]) -> np.ndarray:
    """Return the seconds and the error at t = 1, for more and more steps."""
    slow, fast = jf.mittag_leffler([-1, -2], ORDER)
    points: list[tuple[float, float]] = []
    for steps in 4 ** np.arange(3, 11):
        call, times = setup(1 / steps, int(steps)), []
        for _ in range(4):  # The first compiles.
            start = time.perf_counter()
            end = np.asarray(call())[-1]
            times.append(time.perf_counter() - start)
        points.append((min(times), np.abs(end - [slow, slow - fast]).max()))
        if min(times) > _SECONDS:
            break
    return np.array(points).T


def main() -> None:
    schemes = {name: partial(ours, name) for name in jf.schemes.names() if name not in _NOT_CAPUTO}
    peers = {
        "hidden-attractors-fo": partial(solvers.hidden_attractors, f, Y0, ORDER),
        "FDEint": partial(solvers.fdeint, f, Y0, ORDER),
        "pycaputo, PECE": partial(solvers.pycaputo, f, Y0, ORDER),
        "pycaputo, Trapezoidal": partial(solvers.pycaputo, f, Y0, ORDER, jacobian=jacobian),
    }
    figure = Figure(figsize=(8, 5), dpi=130, layout="constrained")
    ax = figure.add_subplot(xscale="log", yscale="log", xlabel="seconds", ylabel="error at t = 1")
    print(f"\n| solver | time to an error of {TARGET:g} |\n|---|---|")
    markers = iter("sD^v")
    for name, setup in (schemes | peers).items():
        times, errors = curve(setup)
        style: Any = {"color": "0.2", "ls": "--", "marker": next(markers)} if name in peers else {}
        ax.plot(times, errors, label=name, **{"marker": "o", "ms": 4} | style)
        needed = np.interp(-math.log(TARGET), -np.log(errors), np.log(times), right=np.inf)
        shown = seconds(math.exp(needed)) if needed < np.inf else f"over {seconds(times[-1])}"
        print(f"| {name} | {shown} |", flush=True)
    ax.set_title(f"Two coupled linear equations of order {ORDER}. Dashed lines are peers.")
    ax.grid(alpha=0.3)
    figure.legend(loc="outside right center", frameon=False)
    PICTURE.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(PICTURE)
    print(f"Wrote {PICTURE}.")
