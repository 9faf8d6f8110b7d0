"""The papers' reproduction numbers and thresholds"""

import math
from collections.abc import Iterator
from typing import Any

from scipy.optimize import brentq

import jaxfrac as jf
from experiments.papers import hoang, mondal, pinto, supajaidee
from experiments.papers.report import Plate, Table

Row = tuple[str, float, float]
_POSITIVE = (0, 1e6)


def _r0(problem: jf.Problem, new: dict[str, str], *others: str) -> float:
    return jf.reproduction_number(problem, infected=[*new, *others], new=new).R0.item()


def _points(problem: jf.Problem, knob: str, *between: float, kind: str = "branch") -> Any:
    found = jf.continuation(problem, knob, between=between, box=_POSITIVE)
    return found.at.values[found.kind == kind]


def agreeing() -> Iterator[Row]:
    """Yield what a paper prints or its formula gives, and what the jobs find."""
    second, third, infection = mondal.EXAMPLE_2, mondal.EXAMPLE_3, {"Y": "lam*X*Y"}
    yield "Mondal, Example 2: R0", 126.3158, _r0(second, infection)
    yield "Mondal, Example 2: θ1", 8.4579, _points(second, "theta", 1, 20).item()
    r, capacity, lam, _, mu, a, theta, _ = third.params.values()
    spread = lam * capacity - mu
    d1 = theta * r * spread / (a * lam * (lam * capacity + r) + r * spread)
    yield "Mondal, Example 3: R0 = λK/μ", lam * capacity / mu, _r0(third, infection)
    yield "Mondal, Example 3: λ at R0 = 1", mu / capacity, _points(third, "lam", 0, 0.01).item()
    yield "Mondal, Example 3: d1", d1, _points(third, "d", 1, 20).item()
    alpha, beta, mu, harvest, _ = hoang.SET_2.params.values()
    delta = (mu + harvest) * (1 + mu * beta / alpha)
    yield "Hoang, set 2: δ at R0 = 1, by (28)", delta, _points(hoang.SET_2, "delta", 1, 20).item()
    yield "Pinto: the predator invades by pC/β", 0.4 / 0.3, _r0(pinto.BASE, {"L": "p*D*L"})
    yield "Pinto: e3 appears at C = β/p", 0.3 / 0.4, _points(pinto.BASE, "C", 0.1, 2).item()
    harvests = _points(supajaidee.BASE, "e1", 0.1, 1)
    yield "Supajaidee: species 1 dies out at e1 = r1", 0.6, harvests.max()
    bailey = jf.Problem(jf.models.nicholson_bailey, (0.5, 0.5), scheme="map")
    unit = brentq(lambda beta: beta * math.log(beta) / (2 * beta - 2) - 1, 2, 10)
    lost = _points(bailey, "beta", 2, 10, kind="neimark_sacker").item()
    yield "Owolabi, system (20): β at which det A = β ln β/(2β − 2) is 1", unit, lost


def of_hoang() -> Iterator[Row]:
    """Yield the paper's R0, which is a threshold but no ratio, and the next generation's."""
    for name, problem in (("set 1", hoang.SET_1), ("set 2", hoang.SET_2)):
        yield name, hoang.r0(problem), _r0(problem, {"x": "delta*y"}, "y")


def items() -> Iterator[Plate | Table]:
    yield Table("These agree.", ("", "printed, or by formula", "computed"), [*agreeing()])
    caption = (
        "Hoang's R0 is on the same side of 1 as the next generation's, but is not that number."
    )
    yield Table(caption, ("", "by (15)", "computed"), [*of_hoang()])
    ranges = (0, 0.3), (0.005, 0.015)
    found = [jf.continuation(mondal.EXAMPLE_3, "lam", between=x, box=_POSITIVE) for x in ranges]
    caption = "The eco-epidemic model's equilibria over lam in Example 3, and where they begin."
    yield Plate(1, caption, [*map(jf.plot, found)])
