import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxfrac as jf

LOGISTIC = jf.Problem(jf.models.logistic_map, [0.3], scheme="map")


def test_logistic_map():
    found = jf.lyapunov(LOGISTIC, {"r": [4, 2.5, 2, 4.5]}, transient=1000, steps=100_000)
    assert_allclose(found.exponent[:2, 0], [np.log(2), -np.log(2)], atol=1e-3)
    assert found.exponent[2, 0] < -30  # superstable
    assert found.ok.values.tolist() == [True, True, True, False] and np.isnan(found.exponent[3])


def test_exactly_the_steps_after_the_transient_count():
    p = LOGISTIC.replace(r=3.7, steps=40)
    x = np.asarray(jf.solve(p)["x"])
    expected = np.log(np.abs(3.7 * (1 - 2 * x[5:28]))).mean()
    assert_allclose(jf.lyapunov(p, transient=5, steps=23).per_step, expected, rtol=1e-9)


def test_growth_that_overflows_within_an_interval():
    p = jf.Problem(jf.Model.from_equations({"x": "a*x"}, {"a": 1}), [0], scheme="map")
    rates = [1e60, 1e-60, 2]
    found = jf.lyapunov(p, {"a": rates}, transient=0, steps=1000)
    assert_allclose(found.exponent[:, 0], np.log(rates))


def test_eco_epidemic(eco):
    steps = [0.01, 0.014, 0.03, 0.049, 0.0539]
    found = jf.lyapunov(eco, {"dt": steps}, transient=20_000, steps=200_000).isel(index=0)
    # At 0.049 the orbit has period 14, and its Floquet multipliers give −0.0212489.
    assert_allclose(found.per_step[:4], [-0.00243, -0.00063, 0, -0.0212489], atol=1e-5)
    assert found.per_step[4] == pytest.approx(0.032, abs=0.003)
    assert_allclose(found.exponent, found.per_step / steps)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"steps": 3}, "too short"),
        ({"interval": 500}, "too short"),
        ({"count": 4}, "3 states have 3"),
        ({"memory": "restart"}, "needs an interval"),
        ({"memory": "ful"}, 'Did you mean "full"'),
        ({"transient": -1}, "transient must be"),
        ({"memory": "restart", "interval": 4, "sweep": {"order": [1.2]}}, "above order 1"),
    ],
)
def test_bad_input(eco, no_compiling, arguments, message):
    with pytest.raises(jf.InputError, match=message):
        jf.lyapunov(eco.replace(scheme="pece"), **{"transient": 0, "steps": 100} | arguments)
