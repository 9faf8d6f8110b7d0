"""Supajaidee and Moonchai: the four equilibria, Theorems 4.2 to 4.5, and the two forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxfrac as jf

pytestmark = pytest.mark.slow

BASE = jf.Problem(jf.models.mutualism, (110, 70), order=0.5, dt=0.1, t_end=100)
STARTS = {"y0.x1": [0.5, 20, 88, 300], "y0.x2": [0.5, 20, 68, 300]}


def interior(a1, a2):
    return np.array([a1 * (250 + 50 * a2), a2 * (250 + 62.5 * a1)]) / (1 - 0.05 * a1 * a2)


def test_numbers():
    found = jf.equilibria(BASE, box=(0, 1e4))
    expected = [(0, 0), (0, 62.5), (250 / 3, 0), interior(1 / 3, 1 / 4)]
    assert_allclose([e.y for e in found], expected)
    assert_allclose(found[3].y, (87.866109, 67.991632), atol=5e-7)
    assert [e.stable for e in found] == [False, False, False, True]
    assert_allclose(jf.solve(BASE).y[-1], (93.259768, 69.071213), atol=5e-7)


def test_theorems_4_2_to_4_5_name_the_one_stable_equilibrium():
    random = np.random.default_rng(0)
    for e1, e2 in random.uniform(0, 1, (16, 2)):
        stable = [e.y for e in jf.equilibria(BASE.replace(e1=e1, e2=e2), (0, 1e4)) if e.stable]
        assert_allclose(stable, [interior(max(1 - e1 / 0.6, 0), max(1 - e2 / 0.4, 0))])


def test_positivity_and_global_attraction():
    p = BASE.replace(order=0.9, dt=0.5, t_end=20_000)
    ends = jf.ensemble(p, STARTS, save="final")
    assert abs(ends.x1 - 87.866109).max() < 0.05 and abs(ends.x2 - 67.991632).max() < 0.05
    assert jf.check(BASE, {"order": [0.3, 0.5, 0.7], **STARTS}, positive=True).holds.all()


def test_the_lyapunov_function():
    s1, s2 = interior(1 / 3, 1 / 4)
    first = f"(x1 - {s1} - (K2/b21 + {s1})*log((K2 + b21*x1)/(K2 + b21*{s1})))/b21"
    second = f"(x2 - {s2} - (K1/b12 + {s2})*log((K1 + b12*x2)/(K1 + b12*{s2})))/b12"
    function = f"{first} + (r1 - e1)*b12/((r2 - e2)*b21)*{second}"
    p = BASE.replace(scheme="l1")
    assert jf.check(p, {"order": [0.3, 0.7], **STARTS}, lyapunov_function=function).holds.all()
    # Near an axis it rises: the proof's W1 is not positive there.
    assert not jf.check(p.replace(y0=(0.01, 64)), lyapunov_function=function).holds.any()


def test_the_dimensional_form_raises_the_rates_to_the_order():
    raised = {name: BASE.params[name] ** 0.5 for name in ("r1", "r2", "e1", "e2")}
    dimensional = jf.Problem(jf.models.mutualism_dimensional, (110, 70), dt=0.1, t_end=100)
    swept = jf.ensemble(dimensional, {"order": [0.5]})
    assert_allclose(swept.x1[0], jf.solve(BASE.replace(raised))["x1"], rtol=1e-12)
    moved = jf.stability(dimensional, {"order": [0.5, 1]})
    assert_allclose(moved.x1[0], interior(1 - (2 / 3) ** 0.5, 1 - 0.75**0.5)[0])
