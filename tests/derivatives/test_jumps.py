"""Derivatives across a jump in f, against closed forms."""

import math
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from marks import quick_only
from numpy.testing import assert_allclose, assert_array_equal

import jaxfrac as jf

FLOWS = [name for name in jf.schemes.names() if jf.schemes.get(name).flow]
FLOWS.remove("collocation")  # It has its own tests.


def typed(params=None, **equations):
    return jf.Model.from_equations(equations, params)


def slope(problem, knob, mode=jax.jacfwd):
    return mode(lambda x: jf.solve(problem.replace({knob: x})).y[-1])(problem.knobs[knob])


@pytest.mark.parametrize("scheme", quick_only(FLOWS, "rk4", "pece"))
def test_the_end_of_a_dose_under_every_scheme(scheme):
    """D^α y = 8 until `off` gives y = 8 (t^α − (t − off)^α)/Γ(α + 1)."""
    order = 1 if jf.schemes.get(scheme).orders == "1" else 0.6
    model = typed({"off": 0.7137}, y="where(t < off, 8, 0)")
    p = jf.Problem(model, [0], order=order, dt=0.005, t_end=2, scheme=scheme)
    exact = 8 * (2 - 0.7137) ** (order - 1) / math.gamma(order)
    assert_allclose(slope(p, "off"), exact, rtol=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["pece", "l1", "centroid"])
def test_reverse_mode_agrees_and_no_value_changes(scheme):
    model = typed({"off": 1}, x="where(t < off, 1, 0.2)*(1 - x)", y="heaviside(x - 0.5) - y")
    p = jf.Problem(model, (0, 0), order=0.8, dt=0.02, t_end=2, scheme=scheme)
    assert_allclose(slope(p, "off", jax.jacrev), slope(p, "off"), rtol=1e-9)
    assert_allclose(jax.jit(lambda p: jf.solve(p).y)(p), jf.solve(p).y, rtol=1e-13)


@pytest.mark.slow
def test_a_split_for_nsfd_feels_the_switch():
    split = {"y": {"loss": "where(t < on, 0, 1)"}}
    model = jf.Model.from_equations({"y": "-where(t < on, 0, 1)*y"}, {"on": 1}, splits={"a": split})
    p = jf.Problem(model, [1], dt=0.002, t_end=2, scheme="nsfd")
    assert_allclose(slope(p, "on"), math.exp(-1), rtol=5e-3)


@pytest.mark.parametrize("written", quick_only(["typed", "python"], "python"))
def test_a_threshold_in_a_state(written):
    """x rises at 1 up to c and at 3 from there, so x(2) = c + 3 (2 − c + x0)."""
    python = jf.Model(lambda t, y, p: 1 + 2.0 * (y > p["c"]), ["x"], {"c": 1})
    model = typed({"c": 1}, x="2 + sign(x - c)") if written == "typed" else python
    p = jf.Problem(model, [0.123], dt=0.01, t_end=2, scheme="rk4")
    assert_allclose([slope(p, "c"), slope(p, "y0.x")], [[-2], [3]], rtol=1e-6)


@pytest.mark.slow
def test_a_season_by_mod():
    """Growth is on for the share `duty` of each period: x(10.1) = 4·duty·T + 10.1 − 4T."""
    model = typed({"T": 2.47, "duty": 0.3}, x="mod(t, T) < duty*T")
    p = jf.Problem(model, [0], dt=0.01, t_end=10.1, scheme="euler")
    assert_allclose(slope(p, "duty"), 4 * 2.47, rtol=1e-6)
    assert_allclose(slope(p, "T"), 4 * 0.3 - 4, atol=4 * 0.01 / 2.47)  # a step at each wrap


@pytest.mark.slow
def test_a_threshold_with_memory():
    """x = t^α/Γ(α + 1) reaches c at τ, and then gains (t − τ)^α/Γ(α + 1)."""
    p = jf.Problem(typed({"c": 0.9}, x="1 + (x > c)"), [0], order=0.7, dt=0.001, t_end=2)
    tau = (0.9 * math.gamma(1.7)) ** (1 / 0.7)
    assert_allclose(slope(p, "c"), -((2 - tau) ** -0.3) / math.gamma(0.7) * tau / 0.63, rtol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(("scheme", "order"), [("rk4", 1), ("euler", 1), ("pece", 0.8)])
def test_an_orbit_that_slides_follows_the_switch(scheme, order):
    model = typed({"c": 0.4}, x="0.3 - sign(x - c)")
    p = jf.Problem(model, [1], order=order, dt=0.002, t_end=3, scheme=scheme)
    assert_allclose([slope(p, "c"), slope(p, "y0.x")], [[1], [0]], atol=0.02)


@pytest.mark.parametrize("scheme", quick_only(["rk4", "pece"], "rk4"))
def test_a_cycle_with_jumps_has_the_exponent_zero(scheme):
    """The angle turns at 3 on one half of the circle and at 1 on the other. A tangent does too."""
    p = jf.Problem(typed(a="2 + sign(sin(a))"), [0.1], dt=0.01, scheme=scheme)
    growth = jf.lyapunov(p, transient=0, steps=400, running=True).running[0] * 0.02
    assert_allclose(np.exp(growth * np.arange(1, 201))[[25, 100]], [1, 1 / 3], rtol=1e-3)
    assert abs(jf.lyapunov(p, transient=0, steps=100_000).exponent.item()) < 2e-3


@pytest.mark.slow
def test_a_map_has_no_time_between_its_steps():
    p = jf.Problem(typed(x="mod(1.7*x, 1) - x"), [0.3], dt=1, scheme="grunwald_letnikov")
    assert_allclose(jf.lyapunov(p, transient=0, steps=300).exponent, math.log(1.7))


def test_a_switch_out_of_sight_is_warned_of_only_when_it_matters():
    def hidden(t, y, p):
        return jax.lax.fori_loop(0, 2, lambda _, f: f + jnp.sign(p["c"] - y), 0 * y)

    p = jf.Problem(jf.Model(hidden, ["x"], {"c": 1}), [0], dt=0.1, steps=3, scheme="euler")
    with pytest.warns(UserWarning, match="miss the jump"):
        jf.lyapunov(p, transient=0, steps=10)
    with pytest.warns(UserWarning, match="miss the jump"):
        slope(p, "c")
    table = jf.Model(lambda t, y, p: jnp.interp(y, np.arange(2.0), np.array([1.0, 0])), ["x"])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert_array_equal(jax.jit(jf.solve)(p).y, jf.solve(p).y)
        jf.lyapunov(jf.Problem(table, [0.5], dt=0.1, scheme="euler"), transient=0, steps=10)


@pytest.mark.slow
def test_fit_the_day_of_a_lockdown():
    model = typed(
        {"day": 5}, S="-where(t < day, 0.5, 0.1)*S*I", I="where(t < day, 0.5, 0.1)*S*I - I/5"
    )
    p = jf.Problem(model, (0.99, 0.01), order=0.9, dt=0.05, t_end=30)
    truth = jf.solve(p.replace(day=12.34, dt=0.005), save_every=200)
    noisy = truth["I"] * np.exp(np.random.default_rng(0).normal(0, 0.02, 31))
    found = jf.fit(p, {"t": truth.t, "I": noisy}, {"day": (1, 29)}, loss="log")
    assert abs(found.values["day"] - 12.34) < 0.1 and 0.005 < found.stderr["day"] < 0.05


@pytest.mark.slow
def test_switches_at_one_time_each_have_their_own_effect():
    equations = {"x": "where(t < a, 1, 0)", "y": "where(t < b, 2, 0) + where(t < a, 4, 0)"}
    p = jf.Problem(typed({"a": 1, "b": 1}, **equations), (0, 0), dt=0.01, t_end=2)
    assert_allclose([slope(p, "a"), slope(p, "b")], [[1, 4], [0, 2]], atol=1e-6)
    twins = typed({"c": 1}, x="where(x < c, 1, 3)", y="where(y < c, 1, 2)")
    p = jf.Problem(twins, (0.123, 0.123), dt=0.01, t_end=2, scheme="euler")
    assert_allclose([slope(p, "y0.x"), slope(p, "y0.y")], [[3, 0], [0, 2]], atol=1e-6)
