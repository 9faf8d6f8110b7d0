"""The time and memory of two large maps of exponents."""

import resource
import time

import numpy as np

import jaxfrac as jf
from experiments.benchmarks.timing import machine


def main() -> None:
    print(machine())
    eco = jf.Problem(jf.models.eco_epidemic, (30, 5, 10), dt=0.01, scheme="piecewise_constant")
    lorenz = jf.Problem(jf.models.lorenz, (1, 1, 1), dt=0.005)
    maps = [
        (eco, {"order": np.linspace(0.7, 1, 256), "dt": np.linspace(0.002, 0.09, 256)}),
        (lorenz, {"order": np.linspace(0.95, 1, 64), "rho": np.linspace(20, 60, 64)}),
    ]
    for problem, sweep in maps:
        start = time.perf_counter()
        found = jf.lyapunov(problem, sweep, transient=4000, steps=16_000)
        seconds = time.perf_counter() - start
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        print(
            f"{problem.model.name}, {found['ok'].size:,} members of 20,000 steps: "
            f"{seconds:.1f} s with compiling, peak memory {peak:.2f} GB"
        )


if __name__ == "__main__":
    main()
