"""Supajaidee and Moonchai: two-species facultative mutualism with harvesting"""

from collections.abc import Iterator
from typing import Any

import jaxfrac as jf
from experiments.papers.report import Plate, Table

BASE = jf.Problem(jf.models.mutualism, (110, 70), order=0.5, dt=0.1, t_end=2000)


def items() -> Iterator[Plate | Table]:
    printed = ((0, 0), (0, 250 * (1 - 0.3 / 0.4)), (250 * (1 - 0.4 / 0.6), 0), (87.8661, 67.9916))
    found = jf.equilibria(BASE, box=(0, 1e4))
    rows = [(point, e.y, e.stability) for point, e in zip(printed, found, strict=True)]
    yield Table("The four equilibria.", ("printed", "computed", ""), rows)
    figures: dict[str, Any] = {
        "Three starts at order 0.5.": {"y0.x1": [70, 90, 110], "y0.x2": [110, 90, 70]},
        "Three orders from (110, 70).": {"order": [0.3, 0.5, 0.7]},
    }
    for number, (caption, members) in enumerate(figures.items(), 1):
        views = [jf.plot(job(BASE, members=members)) for job in (jf.ensemble, jf.portrait)]
        yield Plate(number, caption, views)
