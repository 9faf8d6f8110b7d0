"""Owolabi and Pindza: the fixed points of F, and the three readings of the equations."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxfrac as jf

pytestmark = pytest.mark.slow

HOST, BAILEY = jf.models.host_parasitoid, jf.models.nicholson_bailey
FIGURES = [
    (HOST, 0.88, (3.7, 0.7, 2.5, 0.5, 0.1), (6.035635, 2.489549), 1.057933),
    (HOST, 0.63, (3.7, 0.7, 3.5, 0.5, 0.095), (6.576414, 2.836821), 0.995838),
    (HOST, 0.70, (3.7, 0.7, 1.5, 0.5, 0.1), (5.535321, 2.155593), 1.121751),
    (HOST, 0.97, (4.7, 1.4, 1.5, 0.05, 0.05), (25.640199, 0.936458), 1.120648),
    (BAILEY, 0.70, (4.7, 1.7), (1.052676, 0.828702), 0.991419),
    (BAILEY, 0.81, (5.2, 1.8), (1.038653, 0.838912), 1.010247),
    (BAILEY, 0.95, (5.2, 0.7), (6.867829, 5.547092), 1.010247),
    (BAILEY, 1, (4.99, 0.5), (12.925727, 10.335401), 1.002572),
]


@pytest.mark.parametrize(("model", "order", "values", "point", "multiplier"), FIGURES)
def test_each_figure(model, order, values, point, multiplier):
    params = dict(zip(model.params, values, strict=True))
    as_map = jf.Problem(model, (0.5, 0.5), scheme="map", params=params)
    (fixed,) = jf.equilibria(as_map, box=(1e-3, 1e3))
    assert_allclose(fixed.y, point, atol=5e-7)
    assert np.abs(fixed.multipliers).max() == pytest.approx(multiplier, abs=5e-7)


@pytest.mark.slow
@pytest.mark.parametrize(("model", "order", "values", "point"), [x[:4] for x in FIGURES])
def test_each_figure_as_printed_and_relaxed(model, order, values, point):
    params = dict(zip(model.params, values, strict=True))
    as_map = jf.Problem(model, (0.5, 0.5), scheme="map", params=params)
    printed = as_map.replace(scheme="centroid", order=order, dt=0.05, steps=200)
    assert not jf.equilibria(printed, box=(1e-3, 1e3))
    assert (jf.solve(printed).y[1:] > 0.5).all()
    relaxed = jf.Problem(model.minus_identity(), (0.5, 0.5), order=order, dt=0.1, params=params)
    assert jf.equilibria(relaxed, box=(1e-3, 1e3))[0].stable
    assert_allclose(jf.solve(relaxed.replace(steps=20_000)).y[-1], point, rtol=0.01)


def test_the_difference_map_is_the_classical_one_at_order_1():
    classical = jf.Problem(HOST, (0.5, 0.5), steps=60, scheme="map")
    difference = jf.Problem(
        HOST.minus_identity(), (0.5, 0.5), dt=1, steps=60, scheme="grunwald_letnikov"
    )
    assert_allclose(jf.solve(difference).y, jf.solve(classical).y, rtol=1e-10)


def test_nicholson_bailey_loses_its_fixed_point():
    p = jf.Problem(BAILEY, (0.5, 0.5), scheme="map")
    found = jf.stability(p, {"beta": [4.9215535, 4.9215545]}, near=(1, 0.8))
    assert found.stable.values.tolist() == [True, False]


def test_the_bound_of_theorem_1():
    random = np.random.default_rng(0)
    knobs = {name: value * random.uniform(0.7, 1.5, 300) for name, value in HOST.params.items()}
    found = jf.stability(jf.Problem(HOST, (0.5, 0.5), scheme="map"), members=knobs, near=(6, 2.5))
    psi, tau = knobs["psi"], knobs["tau"]
    b = 1 - knobs["growth"] - psi * tau
    assert (found.v > 0).all()
    assert ((psi < found.u) & (found.u < (np.sqrt(b**2 + 4 * psi * tau) - b) / (2 * tau))).all()
