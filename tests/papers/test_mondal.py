"""Mondal, Cao and Bairagi: the toolkit's thresholds, and the closed forms of Theorem 1."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxfrac as jf

pytestmark = pytest.mark.slow

E1 = {"r": 2, "K": 40, "lam": 0.005, "m": 0.52, "mu": 0.28, "a": 15, "theta": 0.189, "d": 0.09}
E2_TABLE = E1 | {"K": 200, "lam": 0.015, "theta": 0.08}
E2_FIGURE = E2_TABLE | {"lam": 0.005}
EXAMPLE_2 = {
    "r": 15,
    "K": 40,
    "lam": 0.006,
    "m": 14.5,
    "mu": 0.0019,
    "a": 16,
    "theta": 11.1,
    "d": 6,
}
ORDERS = (0.3, 0.4, 0.6, 0.8, 0.95)


def critical_steps(problem, orders=ORDERS):
    return [jf.critical_step(problem.replace(order=order)) for order in orders]


def limit(rate, order):
    return (math.gamma(order + 1) / rate) ** (1 / order)


def test_e1(eco):
    steps = critical_steps(eco.replace(E1))
    assert_allclose(steps, (0.6973, 0.7415, 0.8289, 0.9150, 0.9788), atol=5e-5)
    assert_allclose(steps, [limit(E1["r"] / 2, order) for order in ORDERS], rtol=1e-9)  # s3
    assert steps[0].kind == "flip" and steps[0].y.tolist() == pytest.approx([40, 0, 0])


@pytest.mark.parametrize(
    ("params", "expected"),
    [
        (E2_TABLE, (0.0248, 0.0608, 0.1564, 0.2619, 0.3414)),
        (E2_FIGURE, (2.0843, 1.6858, 1.4331, 1.3796, 1.3832)),
    ],
)
def test_s5_is_the_upper_limit_for_e2(eco, params, expected):
    steps = critical_steps(eco.replace(params))
    assert_allclose(steps, expected, atol=1e-4)
    rate = params["lam"] * params["K"] - params["mu"]
    assert_allclose(steps, [limit(rate, order) for order in ORDERS], rtol=1e-9)
    assert steps[0].kind == "Neimark-Sacker"
    if params is E2_FIGURE:
        assert_allclose(steps[0].y, (56, 96, 0))


def test_example_2(eco):
    steps = critical_steps(eco.replace(EXAMPLE_2))
    assert_allclose(steps, (0.00098088, 0.0053863, 0.031089, 0.077981, 0.12307), rtol=5e-5)
    assert_allclose(steps[0].y, (20.875294, 18.823529, 0.296244), atol=5e-7)


def test_example_3(eco):
    steps = critical_steps(eco, (0.95, 0.85, 0.6, 0.55, 0.45))
    assert_allclose(steps[:2] + steps[3:], (0.024243, 0.015009, 0.0013576, 0.00031055), rtol=4e-5)
    assert steps[2] == pytest.approx(0.002374, abs=5e-7)
    assert_allclose(steps[0].y, (166.84492, 73.235294, 43.8939), rtol=1e-6)
    for factor in (0.999, 1.001):  # Condition (8) is Jury's last.
        (inner,) = jf.equilibria(eco.replace(dt=factor * steps[1]), box=(1, 1000))
        assert (inner.jury[:3] > 0).all() and (inner.jury[3] > 0) == (factor < 1)


def test_theorem_1_over_random_parameters(eco):
    random, size = np.random.default_rng(1), 400
    knobs = {name: E1[name] * 10 ** random.uniform(-0.7, 0.7, size) for name in ("r", "lam", "d")}
    knobs |= {"order": random.uniform(0.3, 1, size), "dt": 10 ** random.uniform(-1, 1, size)}
    assert not jf.stability(eco.replace(E1), members=knobs, near=(0, 0, 0)).scheme_stable.any()
    found = jf.stability(eco.replace(E1), members=knobs, near=(40, 0, 0))
    spread = 0.28 - 40 * knobs["lam"]
    rates = np.max([knobs["r"], knobs["d"], spread], axis=0) / 2
    below = knobs["dt"] < list(map(limit, rates, knobs["order"]))
    assert (found.scheme_stable == (below & (spread > 0))).all()
    assert 50 < found.scheme_stable.sum() < 350


def test_the_exponent_is_zero_where_the_paper_reports_chaos(eco):
    def per_step(problem, steps):
        return jf.lyapunov(problem, {"dt": steps}, transient=40_000, steps=100_000).per_step[:, 0]

    circle = per_step(eco, np.linspace(0.016, 0.048, 33))
    assert circle.max() < 1e-4 and (abs(circle) < 1e-4).sum() >= 30  # The rest are windows.
    assert (per_step(eco, [0.0538, 0.0539]) > 0.005).all()
    second = per_step(eco.replace(EXAMPLE_2, order=0.8), np.arange(79, 86) / 1000)
    assert (abs(second[:-1]) < 1e-4).all() and np.isnan(second[-1])


def test_the_predator_dies_out_and_then_orbits_diverge(eco):
    steps = [0.051, 0.0521, 0.05396, 0.05399]
    diagram = jf.bifurcation(eco, {"dt": steps}, transient=100_000, keep=200)
    assert diagram.Z[0].min() > 0.1 and diagram.Z[1].max() < 1e-9
    assert diagram.ok.values.tolist() == [True, True, True, False]


def test_the_map_does_not_approach_the_caputo_solution(decay):
    p = jf.Problem(decay, [1], order=0.5, dt=0.01, t_end=1, scheme="piecewise_constant")
    errors = jf.convergence(p, [0.1, 0.01, 0.001], exact=[jf.mittag_leffler(-1, 0.5)]).error
    assert (np.diff(errors) > 0).all() and errors[-1] > 0.42
