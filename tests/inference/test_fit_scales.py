"""Fits whose bounds, values or data lie many decades from 1."""

from contextlib import nullcontext

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.integrate import solve_ivp

import jaxfrac as jf

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
T = np.arange(1.0, 11)
NOISE = np.random.default_rng(3).normal(0, 0.02, 10)
UP, BOTH_WAYS = (0, 1e12), (-1e12, 1e12)


def problem(equations, y0, params, dt):
    model = jf.Model.from_equations(equations, dict.fromkeys(params, 50))
    return jf.Problem(model, y0, dt=dt, scheme="rk4")


# y = y0 + kt, so linear regression gives every answer. Nothing depends on `c`.
LINE = problem({"y": "k", "z": "c"}, [0, 0], "kc", dt=1)


@pytest.mark.parametrize(
    ("size", "bounds", "kind"),
    [(1e-9, BOTH_WAYS, "profile"), (-1e-9, (-1e12, 0), "linear"), (1e9, UP, "bootstrap")],
)
def test_values_and_intervals_do_not_depend_on_the_bounds(size, bounds, kind):
    y = size * (3 + 0.5 * T + NOISE)
    exact = stats.linregress(T, y)
    found = jf.fit(LINE, {"t": T, "y": y}, {"k": bounds, "y0.y": bounds}, starts=8, intervals=kind)
    assert_allclose(list(found.values.values()), (exact.slope, exact.intercept), rtol=1e-7)
    assert_allclose(list(found.stderr.values()), (exact.stderr, exact.intercept_stderr), rtol=1e-6)
    reach = (np.array(found.intervals["k"]) - exact.slope) / exact.stderr / stats.t.ppf(0.975, 8)
    assert_allclose(reach, (-1, 1), rtol=0.3 if kind == "bootstrap" else 2e-3)


@pytest.mark.slow
def test_zero_is_determined_and_is_on_a_bound_only_if_it_is_one():
    data = {"t": T, "y": 3 + NOISE - stats.linregress(T, NOISE).slope * T}
    found = jf.fit(LINE, data, {"k": BOTH_WAYS, "y0.y": UP}, starts=8)
    assert abs(found.values["k"]) < 1e-4 * found.stderr["k"] < 1e-6
    for y, knob in ((data["y"], "k"), (0.7 * T, "y0.y")):
        with pytest.warns(UserWarning, match=f"on a bound: {knob}[.]"):
            jf.fit(LINE, {"t": T, "y": y}, {"k": UP, "y0.y": UP}, starts=8)


def test_an_unknown_without_effect_is_not_passed_off_as_fitted():
    with pytest.warns(UserWarning, match="not determine c within|not fitted: c,") as caught:
        found = jf.fit(LINE, {"t": T, "y": T + NOISE}, {"k": (0.1, 9), "c": (1, 2)}, starts=8)
    assert len(caught) == 2 and found.stderr["c"] == np.inf


@pytest.mark.slow
@pytest.mark.parametrize("size", [1e-11, 1e11])
def test_poisson_at_any_size(size):
    y = size * T * (1 + NOISE / max(size, 1) ** 0.5)  # Large counts must not be overdispersed.
    with pytest.warns(UserWarning, match="determine k|on a bound") if size < 1 else nullcontext():
        found = jf.fit(LINE, {"t": T, "y": y}, {"k": UP}, "poisson", 8)
    assert_allclose(found.values["k"], y.sum() / T.sum(), rtol=1e-6)
    assert_allclose(found.stderr["k"], y.sum() ** 0.5 / T.sum(), rtol=1e-6)


@pytest.mark.slow
def test_a_small_series_is_fitted_beside_a_large_one():
    data = {"t": T, "y": 1e9 * T, "z": 2 * T}
    found = jf.fit(LINE, data, {"k": (1e8, 1e10), "c": (0.1, 10)}, starts=8)
    assert_allclose(list(found.values.values()), (1e9, 2), rtol=1e-5)


@pytest.mark.slow
def test_nanomolar_kinetics_are_not_lost_where_only_a_ratio_matters():
    def curve(t, v, k):
        run = solve_ivp(lambda _, s: -v * s / (k + s), (0, 10), [1], t_eval=t, rtol=1e-11, atol=0)
        return run.y[0]

    s = curve(T, 0.15, 0.4) * (1 + NOISE)
    values, covariance = optimize.curve_fit(curve, T, s, (0.15, 0.4))
    enzyme = problem({"s": "-V*s/(K + s)"}, [1e-9], "VK", dt=0.1)
    found = jf.fit(enzyme, {"t": T, "s": 1e-9 * s}, {"V": UP, "K": UP})
    assert_allclose(list(found.values.values()), 1e-9 * values, rtol=1e-4)
    assert_allclose(list(found.stderr.values()), 1e-9 * np.diag(covariance) ** 0.5, rtol=1e-3)


@pytest.mark.slow
def test_a_capacity_is_determined_only_if_the_data_come_near_it():
    growth = problem({"n": "r*n*(1 - n/K)"}, [1], "rK", dt=0.1)
    free = {"r": BOTH_WAYS, "K": UP, "y0.n": UP}
    found = jf.fit(growth, {"t": T, "n": 2e9 / (1 + 199 * np.exp(-0.9 * T))}, free, "log")
    assert_allclose(list(found.values.values()), (0.9, 2e9, 1e7), rtol=1e-4)
    with pytest.warns(UserWarning, match="not determine K within|on a bound: K[.]"):
        found = jf.fit(growth, {"t": T, "n": 500 * np.exp(0.2 * T + NOISE)}, free, "log")
    assert any("not determine K" in text for text in found.warnings)
