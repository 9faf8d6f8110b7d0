"""Hoang: a fractional-order two-stage species model with recruitment"""

from collections.abc import Iterator

import numpy as np
from matplotlib.figure import Figure

import jaxfrac as jf
from experiments.papers.report import Plate, Table

SET_2 = jf.Problem(jf.models.two_stage, (25, 10), order=0.8, dt=1e-3, t_end=100, scheme="nsfd")
SET_1 = SET_2.replace(alpha=25, beta=70, F=0.75, delta=1.6, order=0.5)
SCHEMES = {"as printed": {"name": "nsfd", "correction": "none"}, "with the term in y0": "nsfd"}
STARTS = {"y0.x": [5, 5, 25, 50, 80, 110, 110, 60], "y0.y": [1, 7, 10, 13, 12, 8, 2, 0.5]}


def r0(problem: jf.Problem) -> float:
    alpha, beta, mu, harvest, delta = problem.params.values()
    return delta / (mu + harvest) - mu * beta / alpha


def roots(x: np.ndarray) -> np.ndarray:
    """Return r1(x) and r2(x), the roots of the polynomial (21) for set 2."""
    alpha, beta, mu, harvest, delta = SET_2.params.values()
    rest = jf.equilibria(SET_2, box=(1, 1e3))[0]["x"]
    slope = alpha * beta / ((beta + x) * (beta + rest))
    b = (mu + slope) * (mu + harvest) - delta * slope / 2
    spread = np.sqrt(np.maximum(b**2 - (delta * slope / 2) ** 2, 0))
    return np.array([b - spread, b + spread]) / (delta**2 / 2)


def both_schemes(problem: jf.Problem) -> list[Figure]:
    figures = []
    for label, scheme in SCHEMES.items():
        figures.append(jf.plot(jf.portrait(problem.replace(scheme=scheme), members=STARTS)))
        figures[-1].axes[0].set_title(label)
    return figures


def tables() -> Iterator[Table]:
    gl = SET_1.replace(scheme="grunwald_letnikov")
    rows = [
        ("R0, set 1", -1.2077, r0(SET_1)),
        ("R0, set 2", 3.2286, r0(SET_2)),
        ("E*, set 2", (55.7143, 5.8647), jf.equilibria(SET_2, box=(1, 1e3))[0].y),
        ("r1(0), r2(0)", (0.0164, 0.0164), roots(np.zeros(1))),
        ("Lemma 8's step limit, set 1", "", (0.5 / 25.8) ** 2),
        ("critical step of (35), set 1", "", jf.critical_step(gl)),
    ]
    yield Table("The paper's numbers.", ("", "printed", "computed"), rows)
    ends = [
        [n, *(jf.solve(SET_2.replace(dt=1 / n, t_end=1, scheme=s)).y[-1] for s in SCHEMES.values())]
        for n in (10, 1000)
    ]
    exact = jf.solve(SET_2.replace(dt=1e-5, t_end=1, scheme="pece")).y[-1]
    caption = f"Set 2 at t = 1, where the solution is ({exact[0]:.4f}, {exact[1]:.4f})."
    yield Table(caption, ("steps", *SCHEMES), ends)


def items() -> Iterator[Plate | Table]:
    yield from tables()
    scheme = jf.schemes.get("grunwald_letnikov", correction="asymptotic")
    gl = jf.ensemble(SET_1.replace(dt=1, steps=30, scheme=scheme))
    for number, state in ((1, "x"), (2, "y")):
        yield Plate(number, f"{state} by Grünwald–Letnikov, dt = 1.", [jf.plot(gl[[state, "ok"]])])
    yield Plate(3, "The phase plane by Grünwald–Letnikov, dt = 1.", [jf.plot(gl, phase=("x", "y"))])
    sizes = {f"dt = {dt}": {"dt": dt} for dt in (0.1, 0.5, 1, 2)}
    runs = {k: jf.compare(SET_1.replace(t_end=30, scheme=s), sizes) for k, s in SCHEMES.items()}
    for number, state in ((4, "x"), (5, "y")):
        figures = [jf.plot(run[[state, "ok"]]) for run in runs.values()]
        for figure, label in zip(figures, runs, strict=True):
            figure.axes[0].set_title(f"nsfd, {label}")
        yield Plate(number, f"{state} by the nonstandard scheme, at several step sizes.", figures)
    for number, order in enumerate((0.5, 0.6, 0.75, 0.9, 0.99), 6):
        yield Plate(number, f"Set 1 at order {order}.", both_schemes(SET_1.replace(order=order)))
    figure = Figure(figsize=(6, 4), layout="constrained")
    ax, x = figure.add_subplot(xlabel="x"), np.linspace(0, 20 * 9 / (0.8 * 1.4), 400)
    ax.plot(x, roots(x).T, label=["$r_1(x)$", "$r_2(x)$"])
    ax.legend()
    yield Plate(11, "The roots r1 and r2, which meet at x = 0.", [figure])
    for number, order in enumerate((0.8, 0.85, 0.9, 0.99), 12):
        yield Plate(number, f"Set 2 at order {order}.", both_schemes(SET_2.replace(order=order)))
