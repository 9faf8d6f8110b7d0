"""Mondal, Cao and Bairagi: a discretized fractional-order eco-epidemiological model"""

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure

import jaxfrac as jf
from experiments.papers.report import Plate, Table, study

EXAMPLE_3 = jf.Problem(
    jf.models.eco_epidemic, (30, 5, 10), order=0.85, dt=0.01, scheme="piecewise_constant"
)
EXAMPLE_2 = EXAMPLE_3.replace(
    order=0.8, r=15, K=40, lam=0.006, m=14.5, mu=0.0019, a=16, theta=11.1, d=6
)
E1 = EXAMPLE_3.replace(order=0.8, r=2, K=40, lam=0.005, m=0.52, mu=0.28, a=15, theta=0.189, d=0.09)
E2_FIGURE = E1.replace(K=200, theta=0.08)
E2_TABLE = E2_FIGURE.replace(lam=0.015)
ORDERS = (0.3, 0.4, 0.6, 0.8, 0.95)
TABLE_1 = {
    "s2": (21513, 1726.2, 145.5959, 44.1464, 25.6082),
    "s3": (0.6973, 0.7415, 0.8289, 0.9150, 0.9788),
    "s4": (31857, 2317.3, 177.1754, 51.1488, 28.9884),
    "s5": (0.0248, 0.0608, 0.1564, 0.2619, 0.3414),
    "s6": (1835600, 48464, 1344.9, 233.9135, 104.2794),
    "s7": (2.1578, 1.7302, 1.4582, 1.3976, 1.3984),
}
TABLE_2 = {
    "s8": (0.0074, 0.0245, 0.0853, 0.1662, 0.2327),
    "s9": (0.00098, 0.00538, 0.03108, 0.07798, 0.1073),
}
TABLE_3 = {
    "s8": (0.1455, 0.1112, 0.0405, 0.0300, 0.0136),
    "s9": (0.0242, 0.0150, 0.0023, 0.0013, 0.0003),
}


def limit(name: str, problem: jf.Problem) -> float:
    """Return a step limit: by the toolkit if stability ends there, else by Theorem 1's formula."""
    if name in ("s3", "s5", "s9"):
        return jf.critical_step(problem)
    r, capacity, lam, _, mu, a, theta, d = problem.params.values()
    spread, order = lam * capacity - mu, problem.order[0]
    if name == "s7":
        rate = math.sqrt(mu * r * spread / (lam * capacity))
    elif name == "s6":
        rate = (d - theta * r * spread / (a * lam * (lam * capacity + r) + r * spread)) / 2
    elif name == "s8":
        rate = r * jf.critical_step(problem).y[0] / (2 * capacity)
    else:
        rate = {"s2": d / 2, "s4": -spread / 2}[name]
    return (math.gamma(order + 1) / rate) ** (1 / order)


def table(
    caption: str,
    problem: jf.Problem,
    orders: Sequence[float],
    printed: Mapping[str, Sequence[float]],
) -> Table:
    header = [f"{name} {source}" for name in printed for source in ("printed", "computed")]
    rows = [
        [order]
        + [x for s in printed for x in (printed[s][i], limit(s, problem.replace(order=order)))]
        for i, order in enumerate(orders)
    ]
    return Table(caption, ["order", *header], rows)


def runs(problem: jf.Problem, sizes: Sequence[float], steps: int) -> list[Figure]:
    return [jf.plot(jf.solve(problem.replace(dt=dt, steps=steps))) for dt in sizes]


def jury(problem: jf.Problem) -> list[Figure]:
    critical = jf.critical_step(problem)
    sizes = np.linspace(0.02, 1.15, 40) * critical
    inner = (jf.equilibria(problem.replace(dt=dt), box=(0.01, 1e3))[0] for dt in sizes)
    figure = Figure(figsize=(6, 4), layout="constrained")
    ax = figure.add_subplot(xlabel="step size dt", ylabel="$1 - A_3^2 - |A_2 - A_3 A_1|$")
    ax.plot(sizes, [np.asarray(equilibrium.jury)[3] for equilibrium in inner])
    ax.axhline(0, color="0.5", linewidth=0.7)
    ax.plot(critical, 0, "o", label=f"$s_9$ = {critical:.5g}")
    ax.legend()
    return [figure]


def items() -> Iterator[Plate | Table]:
    for problem, caption, names in (
        (E1, "Table 3.1, E1: stability ends at s3.", ("s2", "s3", "s4")),
        (E2_TABLE, "Table 3.1, E2: stability ends at s5.", ("s5", "s6", "s7")),
    ):
        yield table(caption, problem, ORDERS, {name: TABLE_1[name] for name in names})
    yield table("Table 3.2, Example 2.", EXAMPLE_2, ORDERS, TABLE_2)
    yield table("Table 3.3, Example 3.", EXAMPLE_3, (0.95, 0.85, 0.6, 0.55, 0.45), TABLE_3)
    yield Plate(1, "E1 is stable at dt = 0.65 and not at 0.95.", runs(E1, (0.65, 0.95), 200))
    yield Plate(2, "E2 is stable at dt = 0.85 and not at 1.45.", runs(E2_FIGURE, (0.85, 1.45), 400))
    yield Plate(3, "Jury's last condition in Example 2.", jury(EXAMPLE_2))
    yield Plate(
        4, "E* is stable at dt = 0.05 and not at 0.08.", runs(EXAMPLE_2, (0.05, 0.08), 12000)
    )
    second, third = study("papers/mondal_example_2.toml"), study("eco_epidemic.toml")
    yield Plate(
        5, "Example 2 against the step size.", [jf.plot(second["bifurcation"][["X", "ok"]])]
    )
    yield Plate(6, "Jury's last condition in Example 3.", jury(EXAMPLE_3))
    yield Plate(
        7, "E* is stable at dt = 0.01 and not at 0.04.", runs(EXAMPLE_3, (0.01, 0.04), 2000)
    )
    zoom = jf.bifurcation(
        EXAMPLE_3, {"dt": np.linspace(0.04, 0.054, 2000)}, transient=20000, keep=200
    )
    diagrams = [jf.plot(diagram[["X", "ok"]]) for diagram in (third["bifurcation"], zoom)]
    yield Plate(8, "Example 3 against the step size, and its last part.", diagrams)
    exponents = [jf.plot(example["lyapunov"]) for example in (third, second)]
    yield Plate(9, "Examples 3 and 2: past the critical step the exponent is zero.", exponents)
