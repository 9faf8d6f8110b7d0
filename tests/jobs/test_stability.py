"""The stability toolkit, on models that are in no paper and have closed forms."""

import itertools
import math

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxfrac as jf


def problem(equations, y0=None, params=None, **more):
    model = jf.Model.from_equations(equations, params)
    return jf.Problem(model, y0 or [1] * len(equations), **{"dt": 0.1} | more)


def points(found):
    return np.array([equilibrium.y for equilibrium in found])


@pytest.mark.parametrize(("name", "side", "z", "order"), [
    ("lorenz", 72**0.5, 27, 0.99413), ("chen", 63**0.5, 21, 0.82436)
])  # fmt: skip
def test_the_outer_equilibria_of_lorenz_and_chen(name, side, z, order):
    p = jf.Problem(getattr(jf.models, name), (1, 1, 1), order=0.8, dt=0.01)
    found = jf.equilibria(p)
    assert_allclose(points(found), [(-side, -side, z), (0, 0, 0), (side, side, z)], atol=1e-12)
    assert [e.stable for e in found] == [True, False, True]
    assert found[2].critical_order == pytest.approx(order, abs=5e-6)
    orders = found[2].critical_order + np.array([-1e-6, 0, 1e-6])
    swept = jf.stability(p, {"order": orders}, near=found[2])
    assert swept.stable.values.tolist() == [True, False, False]
    assert swept.marginal.values.tolist() == [False, True, False]


@pytest.mark.slow
def test_a_centre_is_marginal_at_order_1_only():
    p = jf.Problem(jf.models.lotka_volterra, (10, 5), dt=0.1)
    saddle, centre = jf.equilibria(p)
    assert (saddle.kind, centre.kind, centre.stability) == ("saddle", "centre", "marginal")
    assert_allclose(centre.y, (20, 10))
    assert_allclose(centre.eigenvalues, [1.5**0.5 * 1j, -(1.5**0.5) * 1j], atol=1e-12)
    assert not centre.stable and jf.equilibria(p.replace(order=0.9))[1].stable
    assert jf.critical_step(p.replace(scheme="euler"), (20, 10)).kind == "never stable"


def test_all_boundary_equilibria_over_many_decades():
    sizes = (1e-5, 1, 300, 2e7)
    p = problem({f"x{i}": f"x{i}*(1 - x{i}/{size})" for i, size in enumerate(sizes)})
    found = jf.equilibria(p)
    assert_allclose(points(found), list(itertools.product(*((0, size) for size in sizes))))
    assert [e.stable for e in found] == [False] * 15 + [True]


def test_a_box():
    p = problem({"x": "v", "v": "-sin(x) - 0.1*v"})
    found = jf.equilibria(p, box={"x": (0, 10)})
    assert_allclose(points(found), [(k * np.pi, 0) for k in range(4)], atol=1e-12)
    assert [e.kind for e in found] == ["focus", "saddle"] * 2
    with pytest.warns(UserWarning, match="over 100 equilibria"):
        jf.equilibria(p)


@pytest.mark.parametrize(
    ("equation", "roots", "verdicts"),
    [
        ("1 + x^2", [], []),
        ("exp(-x)", [], []),
        ("-(x - 2)^2", [2], ["marginal"]),
        ("-x^3", [0], ["marginal"]),
        ("(x - 1)*(x - 1.0001)", [1, 1.0001], ["stable", "unstable"]),
        ("x*log(5/x)", [5], ["stable"]),
    ],
)
def test_awkward_roots(equation, roots, verdicts):
    found = jf.equilibria(problem({"x": equation}, [3]))
    assert_allclose(points(found).ravel(), roots, atol=1e-6)
    assert [e.stability for e in found] == verdicts


def test_a_continuum_is_named():
    with pytest.warns(UserWarning, match="continuum"):
        found = jf.equilibria(jf.Problem(jf.models.sir, (990, 10, 0), dt=0.1))
    assert found and all(e.kind == "non-isolated" and e["I"] == 0 and not e.stable for e in found)


def test_fixed_points_of_maps():
    p = jf.Problem(jf.models.henon, (0, 0), scheme="map")
    x = np.sort(np.roots([1.4, 0.7, -1]))
    assert_allclose(points(jf.equilibria(p)), np.column_stack([x, 0.3 * x]))
    logistic = jf.Problem(jf.models.logistic_map, [0.3], scheme="map")
    swept = jf.stability(logistic, {"r": [2.5, 3, 3.5]}, near=[0.6])
    assert_allclose(swept.multiplier, [0.5, 1, 1.5])
    assert swept.stable.values.tolist() == [True, False, False] and swept.marginal[1]


def test_critical_steps_of_a_linear_system():
    p = problem({"x": "-a*x - w*y", "y": "w*x - a*y"}, params={"a": 1, "w": 0}, scheme="euler")
    flip, turn = jf.critical_step(p), jf.critical_step(p.replace(w=3))
    assert (flip, flip.kind) == (pytest.approx(2), "flip")
    assert (turn, turn.kind) == (pytest.approx(0.2), "Neimark-Sacker")
    fold = jf.critical_step(p.replace(scheme="rk4"))
    assert (fold, fold.kind) == (pytest.approx(2.785293563405), "fold")
    fractional = jf.critical_step(p.replace(scheme="piecewise_constant", order=0.6))
    assert fractional == pytest.approx((2 * math.gamma(1.6)) ** (1 / 0.6))
    kept = jf.critical_step(p.replace(scheme="nsfd"))
    assert (kept, kept.kind) == (math.inf, "never lost")
    lost = jf.critical_step(p.replace(a=-1))
    assert (lost, lost.kind) == (0, "never stable")


@pytest.mark.parametrize("order", [0.3, 0.7])
def test_grunwald_letnikov_is_lost_where_the_toolkit_says(order):
    equations = {"x": "-x - w*y", "y": "w*x - y"}
    p = problem(equations, params={"w": 0}, order=order, scheme="grunwald_letnikov", steps=4000)
    for w, kind in ((0, "flip"), (2, "Neimark-Sacker")):
        step = jf.critical_step(p.replace(w=w))
        sweep = {"dt": [0.97 * step, 1.03 * step]}
        ends = jf.ensemble(p.replace(w=w), sweep, save="final")
        assert step.kind == kind and abs(ends.x[0]) < 1 and not abs(ends.x[1]) < 10
        assert jf.stability(p.replace(w=w), sweep).scheme_stable.values.tolist() == [True, False]


def test_the_fractional_difference_map_loses_its_fixed_point_at_two_to_the_order():
    p = problem({"x": "mu*x*(1 - x)"}, params={"mu": 1}, dt=1, scheme="grunwald_letnikov")
    sweep = {"order": np.linspace(0.1, 1, 10), "mu": np.linspace(1.01, 2.2, 40)}
    region = jf.stability(p, sweep, near=[1])
    assert (region.scheme_stable == (2**region.order > region.mu)).all() and region.stable.all()


@pytest.mark.slow
def test_a_sweep_follows_an_equilibrium_that_moves():
    p = jf.Problem(jf.models.brusselator, (1, 1), order=0.8, dt=0.1)
    region = jf.stability(p, {"a": np.linspace(0.5, 2, 9), "b": np.linspace(0.3, 8, 30)})
    a, b = np.meshgrid(region.a, region.b, indexing="ij")
    assert_allclose(region.y, b / a)
    assert (region.stable == (b - 1 - a**2 < 2 * a * np.cos(0.4 * np.pi))).all()
    gone = jf.stability(problem({"x": "a - x^2"}, params={"a": 1}), {"a": [-1, 4]}, near=[1])
    assert gone.ok.values.tolist() == [False, True] and gone.x[1] == pytest.approx(2)


@pytest.mark.slow
def test_jurys_conditions_agree_with_the_multipliers():
    random = np.random.default_rng(0)
    for size in (1, 2, 3, 5):
        model = jf.Model(lambda t, y, p: p["A"] @ y, [*"abcde"[:size]], {"A": np.eye(size)})
        for radius in (0.9, 1.1) * 2:
            matrix = random.normal(size=(size, size))
            matrix *= radius / np.abs(np.linalg.eigvals(matrix)).max()
            p = jf.Problem(model, np.ones(size), scheme="map", params={"A": matrix})
            (origin,) = jf.equilibria(p)
            assert (origin.jury > 0).all() == origin.stable == (radius < 1)


def test_checks_give_the_first_violation():
    p = problem({"x": "-1", "y": "-y"}, [2.5, 1], dt=1, steps=9, scheme="euler")
    regions = {"low": "x <= x_0", "early": lambda t, y, p: t < 3.5}
    found = jf.check(p, {"dt": [0.1, 1]}, positive=True, region=regions, lyapunov_function="x^2")
    assert found.claim.values.tolist() == ["positive", "low", "early", "lyapunov_function"]
    assert found.violated_at.values.tolist() == [[-1, -1, -1, -1], [3, -1, 4, 4]]
    assert jf.check(p, region="x < 0", transient=3).holds.all()
    assert jf.check(p, {"dt": [1e200]}, region="t >= 0").violated_at.item() == 2  # It fails there.


@pytest.mark.slow
def test_with_memory_a_lyapunov_function_may_rise_while_its_caputo_derivative_is_negative():
    p = problem({"x": "-0.1*x - 3*y", "y": "3*x - 0.1*y"}, order=0.8, dt=0.005, t_end=10)
    assert (np.diff((jf.solve(p).y ** 2).sum(axis=1)) > 0).any()
    assert jf.check(p, lyapunov_function="x^2 + y^2").holds.all()
    assert not jf.check(p, lyapunov_function="x^2 + 30*y^2").holds.any()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: jf.critical_step(p.replace(order=(0.5, 0.6))), "orders are unequal"),
        (lambda p: jf.equilibria(p, {"x": (1, 0)}), "low below high"),
        (lambda p: jf.equilibria(problem({"x": "sin(t) - x"})), "depends on t"),
        (
            lambda p: jf.critical_step(p.replace(scheme="centroid")),
            'no test for the scheme "centroid"',
        ),
        (lambda p: jf.stability(p, near=[1]), "each of the 2 states"),
        (lambda p: jf.check(p), "give positive"),
        (lambda p: jf.check(p, region="x + y"), "not a condition"),
        (lambda p: jf.portrait(p, states=["x", "z"]), '"z" is not a state'),
        (lambda p: jf.compare(p, ["pece", "rk4"]), "rk4: the scheme"),
    ],
)
def test_bad_input(no_compiling, call, message):
    with pytest.raises(jf.InputError, match=message):
        call(jf.Problem(jf.models.brusselator, (1, 1), order=0.8, dt=0.1, steps=10))
