"""Pinto, Vaz and Torres: the four schemes, and the regions of Theorems 1 to 4."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxfrac as jf

pytestmark = pytest.mark.slow

BASE = jf.Problem(jf.models.logistic_lotka_volterra, (0.2, 0.3), dt=0.25, t_end=300)
GRID = np.linspace(0.02, 0.98, 17)
D, L = (x.ravel() for x in np.meshgrid(GRID, GRID))
INSIDE = {"y0.D": D[D + L <= 1], "y0.L": L[D + L <= 1]}


@pytest.mark.parametrize(
    ("scheme", "order", "end"),
    [
        ("euler", 1, (0.740649, 0.032677)),
        ("nsfd", 1, (0.749729, 0.033610)),
        ("modified_trapezoid", 0.95, (0.744125, 0.031521)),
        ("pece", 0.95, (0.744108, 0.031523)),
    ],
)
def test_values_at_the_end(scheme, order, end):
    assert_allclose(jf.solve(BASE.replace(scheme=scheme, order=order)).y[-1], end, atol=5e-7)


def test_equilibria():
    e1, e3, e2 = jf.equilibria(BASE)
    assert_allclose([e1.y, e2.y, e3.y], [(0, 0), (1, 0), (0.75, 0.03125)])
    assert (e1.kind, e2.kind, e3.kind, e3.stable) == ("saddle", "saddle", "focus", True)
    assert_allclose(e3.eigenvalues, [-0.01875 + 0.058296j, -0.01875 - 0.058296j], atol=5e-7)
    assert jf.critical_step(BASE.replace(scheme="euler")) == pytest.approx(1 / (0.4 - 0.3))
    assert jf.critical_step(BASE.replace(scheme="nsfd")).kind == "never lost"


def test_theorem_1():
    region = "D <= max(D_0, C) and D + L <= (alpha + 4*beta)/(4*beta)*max(D_0, C)"
    p = BASE.replace(scheme="rk4")
    assert jf.check(p, members=INSIDE, positive=True, region=region).holds.all()


def test_theorem_2_needs_a_smaller_step_than_it_states():
    p = BASE.replace(scheme="euler", steps=1200)
    for dt in (0.25, 2.85):
        found = jf.check(
            p.replace(dt=dt), members=INSIDE, positive=True, region="D + L <= C + 1e-15"
        )
        assert found.holds.all()
    # 1 − beta·dt is positive here, but dt is above 1/(p·C − alpha).
    assert jf.check(p.replace(dt=3.3, y0=(0.02, 0.98)), positive=True).violated_at == 1


@pytest.mark.parametrize("dt", [0.25, 10, 1000])
def test_theorem_3(dt):
    p = BASE.replace(scheme="nsfd", dt=dt, steps=1200)
    assert jf.check(p, members=INSIDE, positive=True, region="D + L <= 1 + 1e-15").holds.all()


def test_theorem_4_and_its_envelope():
    p = BASE.replace(scheme="modified_trapezoid", order=0.95)
    runs = jf.ensemble(p, members={"y0.D": D, "y0.L": L})
    fading = jf.mittag_leffler(-0.3 * runs.t.values**0.95, 0.95)
    envelope = (0.05 + 1.2) / 1.2 * (1 - fading) + (D + L)[:, None] * fading
    assert (runs.D + runs.L - envelope).max() < 1e-12 and min(runs.D.min(), runs.L.min()) > 0
