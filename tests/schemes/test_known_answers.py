"""Values from closed forms and from independent computations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from marks import quick_only
from numpy.testing import assert_allclose

import jaxfrac as jf

EXACT = {  # order: E(−1), and its derivative in the order
    0.3: (0.4565944083297, -0.1452542509),
    0.5: (0.4275835761558, -0.1440705813),
    0.8: (0.386948578619, -0.1191221254),
    1: (0.3678794411714, -0.06505432441),
    1.5: (0.3966293653181, 0.19288549),
    1.8: (0.4742244707045, 0.3111918582),
}
ERRORS = {  # at order 0.5, after 100 and 1,000 steps
    "rectangle": (-8.0033e-4, -7.8074e-5),
    "pece": (2.9472e-5, 8.5456e-7),
    "trapezoid": (-3.3072e-5, -1.0233e-6),
    "centroid": (-3.3072e-5, -1.0233e-6),
    "modified_trapezoid": (1.2971e-3, 1.3050e-4),
    "l1": (7.1215e-4, 6.9195e-5),
    "grunwald_letnikov": (-8.1904e-4, -8.1655e-5),
}
SLOPES = {  # on D y = −y
    "rectangle": lambda a: 1,
    "pece": lambda a: min(2, 1 + a),
    "trapezoid": lambda a: min(2, 1 + a),
    "centroid": lambda a: min(2, 1 + a),
    "modified_trapezoid": lambda a: 2 * a,
    "l1": lambda a: 1,
    "grunwald_letnikov": lambda a: 1,
    "nsfd": lambda a: 1,
}
# Several problems side by side, so that each scheme compiles once.
CASES = jf.Model.from_equations(
    {"x": "-x", "y": "x - 2*y", "pulse": "where(t <= 1, 8, 0)"}
    | {"kink": "t^0.3/gamma(1.3) - 2*max(t - 1, 0)^1.3/gamma(2.3)"}
)


def cases(name, steps, t_end=1, order=0.5):
    orders = (order, order, 0.5, 0.7)
    p = jf.Problem(CASES, (1, 0, 0, 0), order=orders, dt=t_end / steps, steps=steps, scheme=name)
    return jf.solve(p)


@pytest.mark.parametrize("name", quick_only(SLOPES, "pece", "l1"))
def test_caputo_schemes(name):
    def errors(order):
        return (
            np.array([cases(name, n, order=order)["x"][-1] for n in (100, 1000)]) - EXACT[order][0]
        )

    if name in ERRORS:
        assert_allclose(errors(0.5), ERRORS[name], rtol=1e-4)
    for order in EXACT:
        if jf.schemes.get(name).allows(order):
            coarse, fine = errors(order)
            assert np.log10(abs(coarse / fine)) == pytest.approx(SLOPES[name](order), abs=0.2), (
                order
            )
    coupled = 1e-5 if SLOPES[name](0.5) > 1 else 3e-4
    assert_allclose(cases(name, 1000).y[-1, :2], (0.427584, 0.172188), atol=coupled)
    long = cases(name, 1000, t_end=2)
    assert long["pulse"][-1] == pytest.approx(3.739120, abs=0.015)  # A jump costs O(dt).
    assert_allclose(long["kink"], long.t - np.maximum(long.t - 1, 0) ** 2, atol=4e-3)


@pytest.mark.parametrize(("name", "slope"), [("euler", 1), ("rk4", 4)])
def test_classical_slopes(decay, name, slope):
    p = jf.Problem(decay, [1], dt=0.05, t_end=1, scheme=name)
    study = jf.convergence(p, [0.05, 0.025], exact=lambda t: np.exp(-t))
    assert study.observed_order[-1] == pytest.approx(slope, abs=0.1)


@pytest.mark.parametrize(("name", "slope"), [("trapezoid", lambda a: 2), ("l1", lambda a: 2 - a)])
@pytest.mark.slow
def test_slopes_on_a_smooth_problem(name, slope):
    model = jf.Model.from_equations({"y": "24/gamma(5 - order)*t^(4 - order) + t^8 - y^2"})
    for order in (0.3, 0.6, 0.9):
        p = jf.Problem(model, [0], order=order, dt=0.01, t_end=1, scheme=name)
        study = jf.convergence(p, [1 / 200, 1 / 400], exact={"y": "t^4"})
        assert study.observed_order[-1] == pytest.approx(slope(order), abs=0.2)


@pytest.mark.slow
def test_value_and_derivative_in_the_order(decay):
    p = jf.Problem(decay, [1], dt=1e-4, t_end=1)
    end = jax.jit(jax.jacfwd(lambda a: (jf.solve(p.replace(order=a)).y[-1, 0],) * 2, has_aux=True))
    for order, (value, derivative) in EXACT.items():
        assert jf.mittag_leffler(-1, order) == pytest.approx(value, abs=1e-12)
        assert_allclose(end(float(order)), (derivative, value), atol=1e-5)


@pytest.mark.parametrize(
    ("steps", "errors"),
    [
        (10, (2.50067e-1, -5.53256e-3)),
        (40, (3.60539e-3, -4.32828e-4)),
        (320, (2.96893e-4, -7.66308e-6)),
    ],
)
@pytest.mark.slow
def test_problem_of_diethelm_ford_and_freed(steps, errors):
    text = (
        "40320/gamma(9 - a)*t^(8 - a) - 3*gamma(5 + a/2)/gamma(5 - a/2)*t^(4 - a/2)"
        " + 9/4*gamma(a + 1) + (3/2*t^(a/2) - t^4)^3 - abs(y)^(3/2)"
    )
    p = jf.Problem(jf.Model.from_equations({"y": text}, {"a": 1}), [0], dt=1 / steps, steps=steps)
    ends = [jf.solve(p.replace(a=a, order=a))["y"][-1] for a in (0.25, 1.25)]
    assert_allclose(0.25 - np.array(ends), errors, rtol=1e-5)


def test_lorenz():
    y = jf.solve(jf.Problem(jf.models.lorenz, (1, 1, 1), order=0.9, dt=0.005, steps=8192)).y
    assert_allclose(y[200], (6.48529295, 6.4438006, 24.43619412), atol=1e-8)
    assert_allclose(y[-1], (8.48906109, 8.49183832, 26.99642054), atol=1e-8)


def test_eco_epidemic(eco):
    y = jf.solve(eco.replace(steps=100)).y
    assert_allclose(y[1], (42.11153799, 4.12961508, 8.77618606), atol=1e-8)
    assert_allclose(y[100], (43.78561982, 122.34414446, 3.88161116), atol=1e-8)


def test_three_steps_reach_three_tenths(decay):
    solution = jf.solve(jf.Problem(decay, [1], order=0.5, dt=0.1, t_end=0.3))
    assert_allclose(solution.t, [0, 0.1, 0.2, 0.3], rtol=1e-15)
    assert solution["y"][-1] == pytest.approx(0.592018, abs=0.005)


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[] if name in ("pece", "euler") else pytest.mark.slow)
        for name in jf.schemes.names()
        if name != "map"
    ],
)
@pytest.mark.slow
def test_a_blow_up_spoils_no_value_or_gradient_of_a_neighbour(name):
    model = jf.Model.from_equations({"y": "p*y^2"}, {"p": 1})
    p = jf.Problem(model, [1], dt=0.002, t_end=2, scheme=name)

    def total(shared, rates):
        runs = jax.vmap(lambda rate: jf.solve(p.replace({"p": rate, "y0.y": shared})))(rates)
        return jnp.where(runs.ok, runs.y[:, -1, 0] ** 2, 0).sum(), runs

    (by_start, by_rate), runs = jax.grad(total, (0, 1), has_aux=True)(1.0, jnp.array([-1.0, 1.0]))
    assert runs.ok.tolist() == [True, False]
    assert_allclose(runs.y[:, -1, 0], (1 / 3, np.nan), atol=1e-3)
    assert_allclose([by_start, *by_rate], (2 / 27, 4 / 27, 0), atol=1e-3)


@pytest.mark.slow
def test_implicit_schemes_solve_a_stiff_system_where_pece_fails():
    model = jf.Model.from_equations({"x": "-x", "y": "999*x - 1000*y"})
    p = jf.Problem(model, (1, 2), order=0.7, dt=0.01, t_end=5)
    slow, fast = (jf.mittag_leffler(-rate * 5**0.7, 0.7) for rate in (1, 1000))
    assert jf.solve(p).status == jf.Status.DIVERGED
    for name in ("trapezoid", "l1"):
        assert_allclose(jf.solve(p.replace(scheme=name)).y[-1], (slow, slow + fast), atol=3e-4)


def test_newton_reports_failure_and_recovers_from_leaving_the_domain():
    model = jf.Model.from_equations({"y": "p*y^2 - k*sqrt(y)"}, {"p": 1, "k": 0})
    p = jf.Problem(model, [1], dt=0.5, steps=1, scheme="l1")
    assert jf.solve(p).status == jf.Status.NEWTON_FAILED  # y = 1 + y²/2 has no root
    assert "smaller dt" in str(jf.solve(p).status)
    assert jf.solve(p.replace(p=0, k=20))["y"][-1] == pytest.approx((26**0.5 - 5) ** 2, rel=1e-12)
