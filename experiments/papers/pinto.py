"""Pinto, Vaz and Torres: a Lotka–Volterra type model analyzed through different techniques"""

from collections.abc import Iterator
from typing import Any

import xarray as xr
from matplotlib.figure import Figure

import jaxfrac as jf
from experiments.papers.report import Plate, Table

BASE = jf.Problem(jf.models.logistic_lotka_volterra, (0.2, 0.3), dt=0.25, t_end=300, scheme="rk4")
STARTS = {"y0.D": [0.2, 0, 0.85], "y0.L": [0.3, 0.5, 0.1]}
METHODS: dict[str, dict[str, Any]] = {
    "continuous (rk4)": {},
    "Euler": {"scheme": "euler"},
    "Mickens": {"scheme": "nsfd"},
    "order 0.95": {"scheme": "modified_trapezoid", "order": 0.95},
}


def three_starts(method: str) -> list[Figure]:
    problem = BASE.replace(METHODS[method])
    return [jf.plot(job(problem, members=STARTS)) for job in (jf.ensemble, jf.portrait)]


def both_views(runs: xr.Dataset) -> list[Figure]:
    return [jf.plot(runs), jf.plot(runs, phase=("D", "L"))]


def first_methods(count: int) -> list[Figure]:
    return both_views(jf.compare(BASE, dict(list(METHODS.items())[:count])))


def items() -> Iterator[Plate | Table]:
    step = jf.critical_step(BASE.replace(scheme="euler"))
    rows: list[Any] = [("e3", (0.3 / 0.4, 0.05 / 0.4 * (1 - 0.3 / 0.4)), step.y)]
    rows.append(("Euler's step limit h2", 1 / (0.4 - 0.3), step))
    rows += [(f"{k}, t = 300", "", jf.solve(BASE.replace(v)).y[-1]) for k, v in METHODS.items()]
    yield Table("The paper's formulas, and the runs' ends.", ("", "printed", "computed"), rows)
    yield Plate(1, "The continuous model from three starts.", three_starts("continuous (rk4)"))
    single = [jf.plot(jf.solve(BASE)), jf.plot(jf.portrait(BASE))]
    yield Plate(2, "The continuous model from (0.2, 0.3).", single)
    yield Plate(3, "Euler's scheme from three starts.", three_starts("Euler"))
    yield Plate(4, "Euler's scheme beside the continuous model.", first_methods(2))
    yield Plate(5, "Mickens' scheme from three starts.", three_starts("Mickens"))
    yield Plate(6, "Mickens' scheme beside the other two.", first_methods(3))
    yield Plate(7, "The fractional model from three starts.", three_starts("order 0.95"))
    yield Plate(8, "The fractional model beside the other three.", first_methods(4))
    orders = {f"order {x}": {"scheme": "modified_trapezoid", "order": x} for x in (0.8, 0.9, 0.99)}
    runs = jf.compare(BASE, {"continuous (rk4)": {}, **orders})
    yield Plate(9, "The fractional model as its order tends to 1.", both_views(runs))
