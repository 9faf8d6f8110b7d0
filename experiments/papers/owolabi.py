"""Owolabi and Pindza: a time-fractional host–parasitoid system"""

from collections.abc import Iterator

import numpy as np
from matplotlib.figure import Figure

import jaxfrac as jf
from experiments.papers.report import Plate, Table

HOST, BAILEY = jf.models.host_parasitoid, jf.models.nicholson_bailey
FIGURES = [
    (HOST, 0.88, {}),
    (HOST, 0.63, {"psi": 3.5, "tau": 0.095}),
    (HOST, 0.70, {"psi": 1.5}),
    (HOST, 0.97, {"growth": 4.7, "search": 1.4, "psi": 1.5, "beta": 0.05, "tau": 0.05}),
    (BAILEY, 0.70, {}),
    (BAILEY, 0.81, {"beta": 5.2, "alpha": 1.8}),
    (BAILEY, 0.95, {"beta": 5.2, "alpha": 0.7}),
    (BAILEY, 1, {"beta": 4.99, "alpha": 0.5}),
]


def readings(model: jf.Model, order: float, params: dict[str, float], end: float) -> list[Figure]:
    relaxed = model.minus_identity()
    ways = {
        "as printed: D y = F(y)": (model, "centroid", 0.1),
        "relaxation: D y = F(y) − y": (relaxed, "centroid", 0.1),
        "difference map of F(y) − y": (relaxed, "grunwald_letnikov", 1),
    }
    figures = []
    for label, (reading, scheme, dt) in ways.items():
        problem = jf.Problem(
            reading, (0.5, 0.5), order=order, dt=dt, t_end=end, scheme=scheme, params=params
        )
        figures.append(jf.plot(jf.solve(problem)))
        figures[-1].axes[0].set_title(label)
    return figures


def items() -> Iterator[Plate | Table]:
    rows = []
    for number, (model, order, params) in enumerate(FIGURES, 1):
        as_map = jf.Problem(model, (0.5, 0.5), scheme="map", params=params)
        (fixed,) = jf.equilibria(as_map, box=(1e-3, 1e3))
        rows.append((number, order, fixed.y, np.abs(fixed.eigenvalues).max()))
    header = ("figure", "order", "solution of y = F(y)", "largest multiplier")
    yield Table("The fixed points. The paper prints no values.", header, rows)
    for number, (model, order, params) in enumerate(FIGURES, 1):
        ends = (100,) if model is HOST else (100, 500)
        parts = [part for end in ends for part in readings(model, order, params, end)]
        yield Plate(number, f"{model.name} at order {order}, in three readings.", parts)
