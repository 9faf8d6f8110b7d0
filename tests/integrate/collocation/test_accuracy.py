"""The error is within ten times the tolerance, against closed forms and published values."""

import jax
import numpy as np
import pytest
from marks import quick_only
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp
from scipy.special import erfcx, gamma

import jaxfrac as jf

TOLERANCES = (1e-4, 1e-6, 1e-9, 1e-12)
BACKENDS = quick_only(["fused", "xla"], "fused")


def typed(equations, y0, order=1, params=None, **more):
    model = jf.Model.from_equations(equations, params or {})
    return jf.Problem(model, y0, order=order, tolerance=1e-8, **more)


def assert_within(problem, times, exact, tolerances=TOLERANCES, backend="fused"):
    for tolerance in tolerances:
        found = jf.solve(problem.replace(tolerance=tolerance), times=times, backend=backend)
        assert found.ok and found.attrs["backend"] == backend
        assert_allclose(found.y, np.reshape(exact, found.y.shape), rtol=0, atol=10 * tolerance)


def box(t, order, start, end):
    """The fractional integral of 1 between two times."""
    return (np.maximum(t - start, 0) ** order - np.maximum(t - end, 0) ** order) / gamma(1 + order)


@pytest.mark.parametrize("backend", BACKENDS)
def test_decay_at_any_order_and_stiffness(backend):
    problem, t = typed({"y": "-k*y"}, [1], params={"k": 1}), np.geomspace(1e-8, 20, 200)
    cases = [(x, 1) for x in (0.01, 0.1, 0.5, 0.999, 1, 1.001, 1.5, 1.9, 1.99999)]
    for order, k in [*cases, (0.7, 50), (0.05, 50), (0.3, 1e6), (1, 1e9), (1.5, 1e4)]:
        exact = jf.mittag_leffler(-k * t**order, order)
        assert_within(problem.replace(order=order, k=k), t, exact, backend=backend)


def test_a_stiff_pair():
    t = np.geomspace(1e-6, 20, 200)
    x = 2 * erfcx(50 * np.sqrt(t))
    problem = typed({"x": "-50*x", "y": "-49*x - y"}, (2, 3), 0.5)
    assert_within(problem, t, np.column_stack([x, x + erfcx(np.sqrt(t))]))


@pytest.mark.parametrize("backend", BACKENDS)
def test_the_brusselators_of_brugnano_and_of_guglielmi_and_hairer(backend):
    problem = typed({"x": "1 - 4*x + x^2*y", "y": "3*x - x^2*y"}, (1.2, 2.8), 0.7)
    assert_within(problem, [5], [0.8904632063462272, 3.326603532694057], backend=backend)
    mixed = problem.replace(order=(1.3, 0.8), dy0=(1, 0))  # Its values have ten decimals.
    assert_within(mixed, [220], [1.0097684171, 2.1581264031], (1e-4, 1e-7, 1e-11), backend)


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_switch_in_time(backend):
    t = np.arange(301) / 100
    problem = typed({"y": "where(t <= 1, 8, 0)"}, [0], 0.5)
    assert_within(problem, t, 8 * box(t, 0.5, 0, 1), backend=backend)


PULSES = [
    "abs(t - 5) < w",
    "(t - 5)^2 < w^2",
    "t*(10 - t) > 25 - w^2",
    "heaviside(t - 5 + w) - heaviside(t - 5 - w)",
    "mod(t - 5 + w, 200) < 2*w",
    "cos((t - 5)/64) > cos(w/64)",
]


@pytest.mark.parametrize("pulse", quick_only(PULSES, PULSES[0]))
def test_a_short_pulse_is_never_stepped_over(pulse):
    t, w = np.linspace(0, 100, 333), 2.0**-10
    problem = typed({"y": f"100*({pulse})"}, [0], 0.6, {"w": w})
    assert_within(problem, t, 100 * box(t, 0.6, 5 - w, 5 + w), (1e-4, 1e-7))


@pytest.mark.slow
def test_nor_is_a_smooth_one_or_one_in_a_table():
    t = np.linspace(0, 100, 10)
    assert_within(typed({"y": "1000*exp(-((t - 5)/0.001)^2)"}, [0]), t, (t > 5) * np.sqrt(np.pi))
    product = typed({"y": "exp(-(t - 5)*(t - 5)*1e4)"}, [0])
    assert_within(product, t, (t > 5) * np.sqrt(np.pi) / 100)
    days, doses = np.arange(100.0), jax.numpy.zeros(101).at[37].set(1)
    model = jf.Model(lambda t, y, p: [doses[jax.numpy.searchsorted(days, t)]], ["y"])
    assert_within(jf.Problem(model, [0], tolerance=1e-6), t, 1.0 * (t > 37))
    knots, heights = np.array([0, 40, 40.5, 41, 100]), np.array([0, 0, 2.0, 0, 0])
    model = jf.Model(lambda t, y, p: [jax.numpy.interp(t, knots, heights)], ["y"])
    assert_within(jf.Problem(model, [0], tolerance=1e-6), t, 1.0 * (t > 41))


def test_a_switch_in_a_state():
    t, problem = np.linspace(0, 3, 77), typed({"y": "where(y < 1, 1, 3)"}, [0])
    for order in (0.7, 1):
        exact = box(t, order, 0, 9) + 2 * box(t, order, gamma(1 + order) ** (1 / order), 9)
        assert_within(problem.replace(order=order), t, exact)


@pytest.mark.slow
def test_errors_do_not_pile_up_over_many_jumps_or_corners():
    t = np.linspace(0, 50, 777)
    phase = np.abs((t + 2 * np.sqrt(2)) % (4 * np.sqrt(2)) - 2 * np.sqrt(2))
    x = np.where(phase < np.sqrt(2), 1 - phase**2 / 2, (2 * np.sqrt(2) - phase) ** 2 / 2 - 1)
    for tolerance in TOLERANCES:
        problem = typed({"x": "y", "y": "-sign(x)"}, (1, 0)).replace(tolerance=tolerance)
        assert_allclose(jf.solve(problem, times=t)["x"], x, rtol=0, atol=10 * tolerance)
        problem = typed({"x": "y", "y": "-2.5*x - 1.5*abs(x)"}, (1, 0)).replace(tolerance=tolerance)
        found = jf.solve(problem, times=[60 * np.pi])  # 40 periods, each π/2 and π long
        assert_allclose(found.y, [[1, 0]], rtol=0, atol=10 * tolerance)


def test_a_small_seed_grows_on_time():
    t = np.linspace(0, 40, 200)
    assert_within(typed({"x": "x*(1 - x)"}, [1e-9]), t, 1 / (1 + (1e9 - 1) * np.exp(-t)))


BARRIERS = {
    "-s/(1e-9 + s)": lambda t: np.maximum(1 - t, 0),
    "-s^2/(1e-12 + s^2)": lambda t: np.maximum(1 - t, 0),
    "(2 - s)/(1e-7 + 2 - s)": lambda t: np.minimum(1 + t, 2),
}


@pytest.mark.parametrize("rate", quick_only(BARRIERS, "-s/(1e-9 + s)"))
def test_a_saturated_rate_stops_at_its_barrier(rate):
    t = np.linspace(0, 3, 20)
    assert_within(typed({"s": rate}, [1]), t, BARRIERS[rate](t), (1e-4, 1e-6))


@pytest.mark.slow
def test_an_epidemic_comes_back_from_a_trough_of_1e_minus_40():
    def in_logarithms(t, y):
        return 0.02 - 500 * y[0] * np.exp(y[1]) - 0.02 * y[0], 500 * y[0] - 50.02

    t, settings = np.linspace(0, 30, 31), {"rtol": 1e-13, "atol": 1e-13, "max_step": 0.01}
    s, log = solve_ivp(in_logarithms, (0, 30), (0.3, np.log(1e-4)), "DOP853", t, **settings).y
    problem = typed({"S": "0.02 - 500*S*I - 0.02*S", "I": "500*S*I - 50.02*I"}, (0.3, 1e-4))
    assert log.min() < -80
    assert_within(problem, t, np.column_stack([s, np.exp(log)]), (1e-4, 1e-8))


CLASSICAL = {
    "robertson": (
        {"a": "1e4*b*c - 0.04*a", "b": "0.04*a - 1e4*b*c - 3e7*b^2", "c": "3e7*b^2"},
        lambda t, a, b, c: (
            1e4 * b * c - 0.04 * a,
            0.04 * a - 1e4 * b * c - 3e7 * b**2,
            3e7 * b**2,
        ),
        (1, 0, 0),
        1e9,
    ),
    "an epidemic in millions": (
        {"S": "-5e-8*S*I", "I": "5e-8*S*I - 0.1*I"},
        lambda t, s, i: (-5e-8 * s * i, 5e-8 * s * i - 0.1 * i),
        (1e7, 1),
        1000,
    ),
    "powers of states that start at 0": (
        {"x": "1 - x", "y": "x^2.5 - y", "z": "y^2.5 - z"},
        lambda t, x, y, z: (1 - x, abs(x) ** 2.5 - y, abs(y) ** 2.5 - z),
        (0, 0, 0),
        10,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CLASSICAL)
def test_order_1_against_scipy(name):
    equations, f, y0, end = CLASSICAL[name]
    t = np.geomspace(1e-6 * end, end, 60)
    exact = solve_ivp(lambda t, y: f(t, *y), (0, end), y0, "Radau", t, rtol=1e-11, atol=1e-16).y.T
    for tolerance in (1e-4, 1e-8):
        found = jf.solve(typed(equations, y0).replace(tolerance=tolerance), times=t).y
        assert_allclose(found, exact, rtol=10 * tolerance, atol=10 * tolerance)


@pytest.mark.slow
def test_many_states_keep_their_total():
    n, t = 24, np.geomspace(1e-4, 10, 20)
    ring = {f"u{i}": f"100*(u{(i + 1) % n} - 2*u{i} + u{(i - 1) % n})" for i in range(n)}
    wave = np.cos(2 * np.pi * np.arange(n) / n)
    decay = jf.mittag_leffler(-200 * (1 - np.cos(2 * np.pi / n)) * t**0.6, 0.6)
    found = jf.solve(typed(ring, 1 + wave, 0.6), times=t).y
    assert_allclose(found, 1 + np.outer(decay, wave), rtol=0, atol=1e-8)
    assert_allclose(found.sum(axis=1), n, rtol=1e-13)


def test_the_steps_do_not_depend_on_the_points_and_grow_in_number_with_the_run():
    problem = typed({"x": "y", "y": "-x"}, (1, 0), t_end=128)
    coarse, fine = jf.solve(problem.replace(dt=1)), jf.solve(problem.replace(dt=1 / 64), 64)
    assert_array_equal(coarse.y, fine.y)
    longer = jf.solve(problem.replace(dt=16, t_end=2048))
    assert 12 < longer.steps_taken / coarse.steps_taken < 18
    assert_allclose(longer["x"], np.cos(longer.t), rtol=0, atol=1e-7)
    large = jf.solve(problem.replace(y0=(1e5, 0), dt=1))  # Near its zeros, only 1e-8 is allowed.
    assert_allclose(large["x"], 1e5 * np.cos(large.t), rtol=1e-8, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("x64", [True, False])
def test_float32(x64):
    with jax.enable_x64(x64):
        model = jf.Model.from_equations({"y": "where(t < 30, -y, 0)"})
        found = jf.solve(
            jf.Problem(model, [1], order=0.5, t_end=20, tolerance=1e-5, dtype="float32")
        )
    assert found.y.dtype == np.float32
    assert_allclose(found["y"], erfcx(np.sqrt(np.asarray(found.t, float))), rtol=0, atol=1e-4)
