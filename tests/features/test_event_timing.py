"""Events that meet, that crowd into one step, or that change nothing, and what jobs see of them."""

import warnings

import jax
import numpy as np
import pytest
from marks import quick_only
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import erfcx

import jaxfrac as jf

typed = jf.Model.from_equations
slow = pytest.mark.slow
STEPPING = {"grid": {"dt": 0.002}, "tolerance": {"tolerance": 1e-9}}


def after_doses(t, times):
    """Return y(t) for D^(1/2) y = −y from 0, with a jump of 1 at each time."""
    ages = t - np.asarray(times)
    return erfcx(np.sqrt(ages[ages >= 0])).sum()


def appends(digit):
    return {"set": {"n": f"10*n + {digit}"}}


def test_pulses_that_meet_but_for_rounding_fire_in_their_turn():
    events = [{"every": 0.1, "set": {"n": "n + 1"}}, {"every": 0.3, "set": {"sum": "sum + n"}}]
    problem = jf.Problem(typed({"n": "0", "sum": "0"}, events=events), [0, 0], dt=1, steps=61)
    runs = jf.ensemble(problem, {"dt": [0.04, 0.07, 0.1, 0.25]}, save="final")
    assert runs["n"].values.tolist() == [24, 42, 61, 152]
    assert runs["sum"].values.tolist() == [sum(range(3, n + 1, 3)) for n in (24, 42, 61, 152)]


@slow
@pytest.mark.parametrize("scheme, order", [("pece", 0.7), ("rk4", 1)])
def test_conditions_and_pulses_at_one_time_fire_in_their_turn(scheme, order):
    triggers = [{"when": "t >= 0.9"}, {"at": 0.9}, {"when": "3*t >= 2.7"}, {"at": "3*0.3"}]
    events = [trigger | appends(i) for i, trigger in enumerate(triggers, 1)]
    problem = jf.Problem(
        typed({"n": "0"}, events=events), [0], order=order, dt=1, steps=40, scheme=scheme
    )
    runs = jf.ensemble(problem, {"dt": [0.03, 0.04, 0.07, 0.1, 0.3, 0.45, 0.6]}, save="final")
    assert_allclose(runs.n, 1234)


@slow
def test_the_events_of_a_map_fire_in_their_turn():
    triggers = [{"when": "x >= 2.9"}, {"at": 3}, {"when": "x >= 2.1"}]
    events = [trigger | appends(i) for i, trigger in enumerate(triggers, 1)]
    model = typed({"x": "x + 1", "n": "n"}, events=events)
    assert jf.solve(jf.Problem(model, [0, 0], steps=4, scheme="map"))["n"][-1] == 123


@pytest.mark.parametrize("stepping", quick_only(STEPPING))
def test_swept_times_that_meet_all_count(stepping):
    events = [{"at": [1, "second", "third"], "set": {"y": "y + 1"}}]
    model = typed({"y": "-y"}, {"second": 1, "third": 0.3}, events=events)
    problem = jf.Problem(model, [0], order=0.5, t_end=2, **STEPPING[stepping])
    second, third = [0, 0.1 + 0.2, 1, 1.0001], [0, 0.3, 1]
    runs = jf.ensemble(problem, {"second": second, "third": third})
    times = np.sort([[[1, a, b] for b in third] for a in second])
    assert_allclose(
        runs.y[..., -1], np.apply_along_axis(lambda x: after_doses(2, x), -1, times), atol=2e-4
    )
    assert_allclose(runs.event_time[..., 0], times, atol=1e-12)


@slow
@pytest.mark.parametrize("stepping", STEPPING)
def test_the_gradient_in_a_time_that_meets_another(stepping):
    model = typed({"y": "-y"}, {"s": 1}, events=[{"at": [0.777, "s"], "set": {"y": "y + 1"}}])
    problem = jf.Problem(model, [0], order=0.5, t_end=2, **STEPPING[stepping])
    value, slope = jax.value_and_grad(lambda s: jf.solve(problem.replace(s=s)).y[-1, 0])(0.777)
    assert value == pytest.approx(after_doses(2, [0.777] * 2), abs=2e-4)
    exact = (after_doses(2, [0.777 + 1e-6]) - after_doses(2, [0.777 - 1e-6])) / 2e-6
    assert slope == pytest.approx(exact, rel=0.01)


@slow
@pytest.mark.parametrize("scheme, within", [("pece", 1e-3), ("l1", 0.02), ("rectangle", 0.02)])
def test_a_pulse_may_fire_many_times_in_a_step(scheme, within):
    events = [{"every": "T", "set": {"y": "y + a*(t < 1)"}}]
    model = typed({"y": "-y"}, {"T": 0.0013, "a": 1}, events=events)
    problem = jf.Problem(model, [0], order=0.5, dt=0.01, t_end=2, scheme=scheme)
    times = 0.0013 * np.arange(1, 1539)
    exact = after_doses(2, times[times < 1])
    run = jf.solve(problem)
    assert run["y"][-1] == pytest.approx(exact, rel=within)
    assert_allclose(run.events[0], times, atol=1e-12)
    slope = jax.grad(lambda a: jf.solve(problem.replace(a=a)).y[-1, 0])(1.0)
    assert slope == pytest.approx(exact, rel=within)


@slow
def test_a_condition_may_fire_many_times_in_a_step():
    model = typed({"v": "rate"}, {"rate": 47}, events=[{"when": "v >= 1", "set": {"v": 0}}])
    problem = jf.Problem(model, [0], dt=0.1, t_end=1.5)
    runs = jf.ensemble(problem, {"rate": [3, 47, 401]})
    assert runs.event_count.values.ravel().tolist() == [4, 70, 601]
    assert_allclose(runs.event_time[2, :, 0], np.arange(1, 602) / 401, atol=1e-10)
    traced = jax.vmap(lambda x: jf.solve(problem.replace(rate=x)))(np.array([47.0, 401]))
    assert_allclose(traced.events[0][0, :70], np.arange(1, 71) / 47, atol=1e-10)
    assert traced.status.tolist() == [jf.Status.OK, jf.Status.ENDLESS_EVENT]


@slow
def test_events_that_set_each_other_off_for_ever_are_refused():
    events = [{"when": "x >= 1", "set": {"x": -2}}, {"when": "x <= -1", "set": {"x": 2}}]
    with pytest.raises(jf.InputError, match="fires without end"):
        jf.solve(jf.Problem(typed({"x": "1"}, events=events), [0], dt=0.3, t_end=2))


@pytest.mark.parametrize("action", quick_only(["", "x", "x + 0*y"], ""))
def test_an_event_that_changes_nothing_lists_its_times_and_leaves_the_run_alone(action):
    equations = {"x": "y", "y": "3*(1 - x^2)*y - x"}
    event = {"when": "x >= 1"} | ({"set": {"x": action}} if action else {})
    plain, run = (
        jf.solve(jf.Problem(typed(equations, events=own), [0.1, 0], order=0.9, dt=0.01, t_end=60))
        for own in (None, [event])
    )
    assert_allclose(run.y, plain.y, atol=1e-10)
    x = np.asarray(plain["x"])
    rises = np.flatnonzero((x[:-1] < 1) & (x[1:] >= 1))
    assert len(rises) > 4
    assert_allclose(run.events[0], 0.01 * (rises + (1 - x[rises]) / np.diff(x)[rises]), atol=1e-9)


@slow
def test_a_jump_of_size_0_has_its_derivative():
    model = typed({"y": "-y"}, {"a": 0}, events=[{"at": 0.777, "set": {"y": "y + a"}}])
    problem = jf.Problem(model, [1], order=0.5, dt=0.002, t_end=2)
    slope = jax.grad(lambda a: jf.solve(problem.replace(a=a)).y[-1, 0])(0.0)
    assert slope == pytest.approx(after_doses(2, [0.777]), abs=1e-4)


@slow
@pytest.mark.parametrize("ceiling", ["1", "min(v, 1)", "2 - v"])
def test_a_reset_onto_the_threshold_is_still_endless(ceiling):
    model = typed({"v": "2 - v"}, events=[{"when": "v >= 1", "set": {"v": ceiling}}])
    with pytest.raises(jf.InputError, match="fires without end"):
        jf.solve(jf.Problem(model, [0], order=0.8, dt=0.01, t_end=2))


BOLUS = typed(
    {"y": "-k*y"}, {"dose": 1, "k": 1, "s": 1}, events=[{"at": "s", "set": {"y": "y + dose"}}]
)


@pytest.mark.filterwarnings("ignore:`of` changes so much")
@pytest.mark.parametrize(
    "measure, knob, stepping",
    [
        ("max", "dose", {}),
        pytest.param("max", "dose", {"tolerance": 1e-6}, marks=slow),
        pytest.param("time_of_max", "s", {}, marks=slow),
    ],
)
def test_sensitivity_sees_the_peak_at_a_jump(measure, knob, stepping):
    problem = jf.Problem(BOLUS, [0], order=0.7, dt=0.05, t_end=3, **stepping)
    ranges = {"dose": (0.95, 1.05), "k": (1, 3), "s": (1.01, 1.09)}
    found = jf.sensitivity(problem, of="y", ranges=ranges, measure=measure, samples=256)
    assert_allclose(found.total, found.knob == knob, atol=0.02)


@slow
def test_a_mean_does_not_depend_on_where_in_its_step_a_jump_is():
    problem = jf.Problem(BOLUS, [0], dt=0.5, t_end=2, params={"k": 0})
    found = jf.sensitivity(problem, of="y", ranges={"s": (1.1, 1.4)}, measure="mean", samples=256)
    assert_allclose(found.band, (2 - (1.4 - 0.3 * found["quantile"])) / 2, atol=0.005)


@slow
def test_a_check_sees_both_sides_of_a_jump():
    problem = jf.Problem(BOLUS, [0], order=0.7, dt=0.05, t_end=3, params={"s": 1.01})
    found = jf.check(problem, {"dose": [0.99, 1.01]}, region="y <= 1")
    assert_array_equal(found.violated_at.values.ravel(), [-1, 21])
    neuron = jf.Problem(jf.models.integrate_and_fire, [0], order=0.8, dt=0.05, t_end=20)
    found = jf.check(neuron, positive=True, region={"up to": "v <= 1", "below": "v <= 0.9999"})
    assert found.holds.values.tolist() == [True, True, False]


@slow
def test_an_attractor_reaches_from_the_reset_to_the_threshold():
    neuron = jf.Problem(jf.models.integrate_and_fire, [0], dt=0.1, scheme="rk4")
    found = jf.basins(neuron, {"y0.v": [0.1, 0.5]}, transient=100, keep=400)
    assert_allclose([found.v_low, found.v_high], [[0], [1]], atol=1e-6)


@slow
@pytest.mark.parametrize("scheme", ["pece", "rectangle"])
def test_a_pulse_that_leaves_0_alone_still_scales_a_tangent(scheme):
    model = typed({"x": "0.5*x*(1 - x)"}, {"T": 2}, events=[{"every": "T", "set": {"x": "0.1*x"}}])
    problem, periods = jf.Problem(model, [0], dt=0.01, scheme=scheme), np.array([2, 4, 10])
    found = jf.lyapunov(problem, {"T": periods}, transient=2000, steps=20_000)
    assert_allclose(found.exponent[:, 0], 0.5 + np.log(0.1) / periods, atol=3e-3)


@slow
def test_a_time_between_two_jumps_in_one_step_draws_a_warning():
    problem = jf.Problem(
        typed({"c": "0"}, events=[{"at": [1.2, 1.6], "set": {"c": "c + 1"}}]), [0], dt=1
    )
    with pytest.warns(jf.AccuracyWarning, match="t = 1.4 lies between two events"):
        jf.solve(problem, times=[1.1, 1.4, 5])
    with warnings.catch_warnings(action="error"):
        assert jf.solve(problem, times=[1.1, 1.6, 1.7, 5])["c"].tolist() == [0, 2, 2, 2]
