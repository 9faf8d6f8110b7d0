"""The time and memory of large jobs: two maps of exponents, and ten million members."""

from functools import partial

import numpy as np

from experiments.benchmarks import eco, lorenz
from experiments.benchmarks.timing import Call, side_by_side


def plane(memory: bool) -> Call:
    from jaxfrac import lyapunov

    problem = lorenz.problem() if memory else eco.problem()
    sweep = {"order": np.linspace(0.7, 1, 256), "dt": np.linspace(0.002, 0.09, 256)}
    if memory:
        sweep = {"order": np.linspace(0.95, 1, 64), "rho": np.linspace(20, 60, 64)}
    return lambda: lyapunov(problem, sweep, transient=4000, steps=16_000)["exponent"]


def members(count: int) -> Call:
    from jaxfrac import ensemble

    problem, sweep = eco.problem().replace(steps=1000), {"dt": np.linspace(0.01, 0.048, count)}
    return lambda: ensemble(problem, sweep, save="final").nbytes


def main() -> None:
    found = side_by_side(
        {
            "eco-epidemic exponent, 256 × 256": partial(plane, False),
            "Lorenz exponent with full memory, 64 × 64": partial(plane, True),
            "1,000,000 members": partial(members, 10**6),
            "10,000,000 members": partial(members, 10**7),
        }
    )
    print("\n| work | later calls | first call | memory |\n|---|---|---|---|")
    for name, timing in found.items():
        output = f", whose output is {timing.result[0] / 1e9:.2f} GB" if "members" in name else ""
        print(f"| {name}{output} | {timing} |")
