"""Points whose residual looks like rounding, but which are no equilibria."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from scipy.special import expit

import jaxfrac as jf

pytestmark = pytest.mark.filterwarnings("error")
TANK = jf.Model.from_equations(
    {"c": "rate - c", "T": "unit*heat*rate - cooling*T"},
    {"Da": 0.1, "heat": 8, "cooling": 1.5, "unit": 1},
    define={"rate": "Da*(1 - c)*exp(T/unit)"},
)


def conversions(Da, heat, cooling):
    """At rest T = heat·c/cooling, which leaves one equation on 0 < c < 1."""

    def balance(c):
        return expit(np.log(Da) + heat * c / cooling) - c

    grid = np.linspace(0, 1, 2001)
    return [brentq(balance, *grid[i : i + 2]) for i in np.flatnonzero(np.diff(balance(grid) > 0))]


@pytest.mark.parametrize("unit", [1, 1e-6, 1e5])
@pytest.mark.parametrize(
    ("Da", "heat", "cooling"), [(0.16, 7, 1.7), (0.03, 9, 1.3), (0.02, 21, 1.1), (0.05, 6, 3)]
)
def test_a_stirred_tank_has_only_the_roots_of_its_heat_balance(Da, heat, cooling, unit):
    params = {"Da": Da, "heat": heat, "cooling": cooling, "unit": unit}
    problem = jf.Problem(TANK, (0.3, 0.5 * unit), order=0.9, dt=0.01, params=params)
    found = sorted(point["c"] for point in jf.equilibria(problem))
    assert_allclose(found, conversions(Da, heat, cooling), rtol=1e-8)


@pytest.mark.slow
def test_a_sweep_that_starts_in_the_runaway_region_finds_true_roots():
    problem = jf.Problem(TANK, (0.3, 0.5), order=0.9, dt=0.01)
    values = np.linspace(0.12, 0.3, 7)
    found = jf.stability(problem, {"Da": values}, near=(1, 40))
    assert_allclose(found.c, [conversions(Da, 8, 1.5)[-1] for Da in values], rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rate", "roots"),
    [("2 + sin(x)", []), ("1/(1 + exp(-x)) - 1", []), ("1/(x - 1) - 1", [2]), ("(x - 2)^2", [2])],
)
def test_a_steep_slope_or_a_plateau_makes_no_root(rate, roots):
    problem = jf.Problem(jf.Model.from_equations({"x": rate}), [0.5], order=0.8, dt=0.01)
    assert [point["x"] for point in jf.equilibria(problem)] == pytest.approx(roots, rel=1e-6)
