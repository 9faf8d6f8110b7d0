import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import erfcx

import jaxfrac as jf

typed = jf.Model.from_equations
PULSED = typed({"y": "-y"}, {"T": 1, "a": 1}, events=[{"every": "T", "set": {"y": "y + a"}}])
NEURON = jf.models.integrate_and_fire
BALL = typed({"x": "v", "v": "-1"}, events=[{"when": "x <= 0", "set": {"v": "-0.8*v"}}])


def pulsed(t, period):
    """Each jump decays as the start does, at order 1/2."""
    ages = np.asarray(t)[..., None] - period * np.arange(9)
    return np.where(ages > -1e-12, erfcx(np.abs(ages) ** 0.5), 0).sum(axis=-1)


def test_a_fractional_neuron_fires_at_the_known_times_with_the_order_of_its_scheme():
    problem = jf.Problem(NEURON, [0], order=0.5, dt=0.005, t_end=3)
    runs = [jf.solve(problem), jf.solve(problem.replace(dt=0.00125))]
    coarse, fine = (np.abs(run.events[0] - np.array([0.5914836943, 2.267425351])) for run in runs)
    assert fine.max() < 1e-5 and runs[1]["v"][800] == pytest.approx(0.5940811694, abs=2e-5)
    assert_allclose(np.log2(coarse / fine) / 2, 1.5, atol=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("scheme, slope", [("pece", 1.5), ("rectangle", 1), ("l1", 1)])
def test_pulses_on_and_off_the_grid_keep_the_order(scheme, slope):
    problem, periods = (
        jf.Problem(PULSED, [1], order=0.5, dt=1, t_end=2.5, scheme=scheme),
        [1, 0.9137],
    )
    runs = (
        jf.ensemble(problem.replace(dt=dt), {"T": periods}, save="final") for dt in (0.004, 0.001)
    )
    coarse, fine = (np.abs(run.y.values - [pulsed(2.5, x) for x in periods]) for run in runs)
    assert_allclose(np.log2(coarse / fine) / 2, slope, atol=0.2)


@pytest.mark.slow
def test_pulses_to_a_tolerance():
    times = np.array([0.5, 0.9137, 0.9137 + 1e-6, 1.8, 2.5])
    problem = jf.Problem(PULSED, [1], order=0.5, tolerance=1e-10, params={"T": 0.9137})
    run = jf.solve(problem, times=times)
    assert_allclose(run["y"], pulsed(times, 0.9137), atol=1e-9)
    assert_allclose(run.events[0], [0.9137, 1.8274])


@pytest.mark.slow
@pytest.mark.parametrize("given, within", [({"tolerance": 1e-10}, 1e-8), ({"dt": 0.002}, 1e-3)])
def test_the_gradient_in_a_period(given, within):
    problem = jf.Problem(PULSED, [1], order=0.5, t_end=2.5, **given)
    slope = jax.grad(lambda x: jf.solve(problem.replace(T=x)).y[-1, 0])(0.9137)
    exact = (pulsed(2.5, 0.9137 + 1e-6) - pulsed(2.5, 0.9137 - 1e-6)) / 2e-6
    assert slope == pytest.approx(exact, abs=within)


@pytest.mark.slow
def test_exponents_count_the_jump():
    events = [{"every": 0.73, "set": {"y": "a*y"}}, {"when": "v >= 1", "set": {"v": "0"}}]
    model = typed({"y": "-y", "v": "2 - v"}, {"a": 5}, events=events)
    problem = jf.Problem(model, [0, 0], dt=0.01, scheme="rk4")
    found = jf.lyapunov(problem, transient=100, steps=73_000, count=2)
    assert_allclose(found.exponent, [np.log(5) / 0.73 - 1, 0], atol=2e-3)


@pytest.mark.slow
def test_points_between_steps_do_not_smear_a_jump():
    problem = jf.Problem(PULSED, [1], dt=0.01, scheme="rk4", params={"T": 0.777})
    top = 1 / (1 - np.exp(-0.777))
    for points in ({"points": "peaks"}, {"section": "mod(t, T) = 0"}):
        found = jf.bifurcation(problem, transient=3000, keep=777, **points)
        assert found.y.count() == 10
        assert_allclose(found.y.dropna("sample"), top, rtol=1e-6)
    times = np.array([0.775, 0.7771, 0.785, 0.795])
    exact = np.exp(-times) + (times > 0.777) * np.exp(0.777 - times)
    assert_allclose(jf.solve(problem, times=times)["y"], exact, atol=5e-5)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["rk4", "pece"])
def test_a_ball_bounces_and_never_falls_through(scheme):
    problem = jf.Problem(BALL, [0.5, 0], dt=0.01, t_end=20, scheme=scheme)
    with pytest.raises(jf.InputError, match=r"event 1 fires without end.*near t = (8\.[89]|9)"):
        jf.solve(problem)
    with pytest.warns(UserWarning, match="in 1 of 2 members, an event fires without end"):
        runs = jf.ensemble(problem, {"y0.x": [0.5, 50]})
    assert runs.ok.values.tolist() == [False, True] and runs.x.min() > -1e-3
    assert_allclose(runs.event_time[0, :3, 0], [1, 2.6, 3.88], atol=1e-3)


@pytest.mark.slow
def test_a_condition_must_become_true_and_a_ceiling_is_no_reset():
    count = [{"when": "x >= 0.5", "set": {"n": "n + 1"}}]
    model = typed({"x": "-sin(t)", "n": "0"}, events=count)
    run = jf.solve(jf.Problem(model, [1, 0], dt=0.01, t_end=2000, scheme="rk4"))
    assert run["n"][-1] == len(run.events[0]) == 318
    assert_allclose(run.events[0], 2 * np.pi * np.arange(1, 319) - np.pi / 3, atol=1e-7)
    with pytest.raises(jf.InputError, match="fires without end"):
        jf.solve(jf.Problem(NEURON, [0], dt=0.01, t_end=2, params={"reset": 1}))


@pytest.mark.slow
def test_a_pulse_sees_its_own_time_and_events_at_one_time_all_fire():
    events = [
        {"at": [0, 12, 24], "set": {"c": "c + dose"}},
        {"when": "v >= 1", "set": {"v": 0}},
        {"when": "v >= 1", "set": {"n": "n + 1"}},
    ]
    doses = {"dose": ([0, 12, 24, 99], [100, 0, 10, 10], "previous")}
    model = typed({"c": "0", "v": "0.13", "n": "0"}, inputs=doses, events=events)
    problem = jf.Problem(model, [0, 0, 0], dt=0.1, steps=100)
    runs = jf.ensemble(problem, {"dt": [0.3, 0.35, 0.7]}, save="final")
    assert_allclose([runs.c, runs.n], [[110] * 3, [3, 4, 9]])


@pytest.mark.slow
def test_at_order_1_pulses_can_eradicate_and_the_gradient_in_the_order_stays_right():
    events = [{"every": 1, "set": {"S": "(1 - p)*S"}}]
    model = typed({"S": "0.1 - 5*S*I - 0.1*S", "I": "5*S*I - 1.1*I"}, {"p": 0.6}, events=events)
    found = jf.regimes(jf.Problem(model, [0.3, 0.01], dt=0.02), transient=5000, steps=5000)
    assert found.regime == "periodic" and found.extinct.values.tolist() == [False, True]
    problem = jf.Problem(PULSED, [1], dt=0.002, t_end=2.5, params={"T": 0.9137})
    slope = jax.jacfwd(lambda x: jf.solve(problem.replace(order=x)).y[-1, 0])(1.0)
    ages = 2.5 - 0.9137 * np.arange(3)
    ends = [jf.mittag_leffler(-(ages**x), x).sum() for x in (1 + 1e-5, 1 - 1e-5)]
    assert slope == pytest.approx((ends[0] - ends[1]) / 2e-5, abs=5e-3)


@pytest.mark.slow
def test_a_fast_spike_leaves_no_false_peak():
    equations = {"v": "0.04*v^2 + 5*v + 150 - u", "u": "0.02*(0.2*v - u)"}
    model = typed(equations, events=[{"when": "v >= 30", "set": {"v": -65, "u": "u + 8"}}])
    problem = jf.Problem(model, (-65, -13), dt=0.05)
    peaks = jf.bifurcation(problem, transient=20_000, keep=12_000, points="peaks").v.dropna(
        "sample"
    )
    assert len(peaks) > 10
    assert_allclose(peaks, 30)


@pytest.mark.slow
def test_a_long_list_of_times_fires_each_once():
    times = np.arange(600)[::-1] ** 1.1
    model = typed({"n": "0"}, events=[{"at": times, "set": {"n": "n + 1"}}])
    run = jf.solve(jf.Problem(model, [0], dt=0.5, t_end=1200, scheme="euler"))
    assert run["n"][-1] == 600
    assert_allclose(run.events[0], times[::-1], atol=1e-9)
