"""Jobs on a problem with a tolerance, and runs that are saved at chosen times."""

import json
import math

import jax
import numpy as np
import pytest
from marks import quick_only
from numpy.testing import assert_allclose, assert_array_equal

import jaxfrac as jf

MODEL = jf.Model.from_equations({"y": "p*y^2 - k*y"}, {"k": 1, "p": 0})
DECAY = jf.Problem(MODEL, [1], order=0.5, t_end=2, tolerance=1e-9)
CIRCLE = jf.Model.from_equations({"x": "w*y", "y": "-w*x"}, {"w": 1})


def test_a_tolerance_chooses_the_scheme_and_the_points():
    assert (DECAY.scheme.name, DECAY.steps, float(DECAY.dt)) == ("collocation", 1000, 0.002)
    assert DECAY.replace(k=2).replace(t_end=50).steps == 1000
    assert DECAY.replace(dt=0.1).replace(t_end=50).steps == 500
    assert DECAY.replace(tolerance=(1e-6, 0)).tolerance.tolist() == [1e-6, 0]
    on_grid = DECAY.replace(scheme="l1", dt=0.1)
    assert on_grid.tolerance is None and on_grid.replace(tolerance=1e-6).scheme.adapts
    assert on_grid.replace(scheme="collocation").tolerance.tolist() == [1e-8, 1e-8]
    assert "tolerance = 1e-09" in repr(DECAY) and "dt" not in repr(DECAY)


def test_a_parameter_may_still_be_called_tolerance():
    model = jf.Model.from_equations({"y": "-tolerance*y"}, {"tolerance": 1})
    problem = jf.Problem(model, [1], dt=0.1).replace(tolerance=2)
    assert (problem.params["tolerance"], problem.scheme.name) == (2, "pece")


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"tolerance": 1e-15}, "float64 cannot give"),
        ({"tolerance": (0, 1e-6)}, "cannot give a relative"),
        ({"dtype": "float32"}, "float32 cannot give.*or use float64"),
        ({"tolerance": -1e-6}, "between 0 and 1"),
        ({"tolerance": 3}, "between 0 and 1"),
        ({"tolerance": (1e-6, 1e-6, 1e-6)}, "one number or"),
        ({"tolerance": "fine"}, "real number"),
        ({"tolerance": 1e-6, "scheme": "pece", "dt": 1}, "takes no tolerance"),
        ({"scheme": "pece"}, "dt is missing"),
        ({"steps": 10}, "counted in dt"),
        ({"scheme": {"name": "collocation", "max_steps": 0}}, "max_steps"),
    ],
)
def test_a_bad_problem(changes, message):
    with pytest.raises(jf.InputError, match=message):
        DECAY.replace(changes)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: jf.solve(DECAY, times=[1, 0.5]), "must rise"),
        (lambda: jf.solve(DECAY, times=[-1, 1]), "before t0"),
        (lambda: jf.solve(DECAY, times=[3]), "after the problem"),
        (lambda: jf.solve(DECAY, times=[]), "flat list"),
        (lambda: jf.solve(DECAY, times=[1e-30, 1]), "spans more than"),
        (lambda: jf.solve(DECAY, 2, times=[1]), "not both"),
        (lambda: jf.solve(jf.Problem(MODEL, [1], scheme="map"), times=[1]), "is a map"),
        (lambda: jf.lyapunov(DECAY, transient=0, steps=100, memory="restart"), "on a grid"),
        (lambda: jf.regimes(DECAY.replace(t_end=None), transient=0, steps=100), "a dt"),
        (lambda: jf.basins(DECAY.replace(t_end=None), {"y0.y": [1]}, transient=0, keep=9), "a dt"),
        (lambda: jf.convergence(DECAY), "falls with dt"),
        (lambda: jf.critical_step(DECAY), "on a grid"),
        (lambda: jf.bifurcation(DECAY.replace(t_end=None), transient=1, keep=1), "a dt"),
        (lambda: jf.fit(DECAY, {"t": [1], "y": [1]}, {"dt": (0.1, 1)}), "no effect"),
    ],
)
def test_a_bad_call(call, message, no_compiling):
    with pytest.raises(jf.InputError, match=message):
        call()


def test_times_on_a_grid(tmp_path):
    times = [0, 0.123, 0.5, 0.777]
    found = jf.solve(jf.Problem(MODEL, [1], dt=0.01, scheme="rk4"), times=times)
    assert_allclose(found["y"], np.exp(-np.array(times)), rtol=1e-9)
    jf.save(found, tmp_path / "run.csv")
    assert jf.load(tmp_path / "run.csv").t.values.tolist() == times


@pytest.mark.parametrize("backend", quick_only(["fused", "xla"], "fused"))
def test_each_member_takes_its_own_steps_and_says_how_it_ended(backend, tmp_path):
    problem = DECAY.replace(order=1, scheme=jf.schemes.get("collocation", max_steps=600))
    members = {"k": [1, 40, 0, -300], "p": [0, 0, 0.9, 0]}
    runs = jf.ensemble(problem, members=members, backend=backend)
    assert runs.status.values.tolist() == ["ok", "ok", "diverged", "too many steps"]
    assert runs.ok.values.tolist() == [True, True, False, False]
    assert runs.steps_taken[0] < runs.steps_taken[1]
    assert_allclose(runs.y[:2], np.exp(-np.outer([1, 40], runs.t)), rtol=0, atol=1e-9)
    assert runs.failed_at[2] == 556  # It blows up at t = 1/0.9.
    assert_allclose(runs.y[2, :556], 1 / (1 - 0.9 * runs.t[:556]), rtol=1e-8)
    assert runs.y[2, 556:].isnull().all()
    assert json.loads(runs.attrs["problem"])["tolerance"] == [1e-9, 1e-9]
    for name in ("runs.nc", "runs.csv"):
        jf.save(runs, tmp_path / name)
        assert jf.load(tmp_path / name).equals(runs)
    assert "tolerance 1e-09" in jf.plot(runs).get_suptitle()
    if backend == "fused":
        others = jf.ensemble(problem, members={"k": [7, 1, 2, 3], "p": [0] * 4}, backend=backend)
        assert_array_equal(others.y[1], runs.y[0])


@pytest.mark.slow
def test_other_failures():
    sliding = jf.Problem(jf.Model.from_equations({"y": "-sign(y)"}), [1], t_end=3, tolerance=1e-8)
    assert (
        jf.solve(sliding).status == jf.solve(sliding.replace(order=0.6)).status == jf.Status.SLIDING
    )
    for knobs in ({"p": 1, "k": 0}, {"order": 0.1, "k": -1000}, {"order": 1, "k": -1000}):
        assert jf.solve(DECAY.replace(knobs)).status == jf.Status.DIVERGED
    found = jax.vmap(lambda order: jf.solve(DECAY.replace(order=order)))(np.array([0.5, 2.5]))
    assert found.status.tolist() == [jf.Status.OK, jf.Status.BAD_START]
    assert found.failed_at.tolist() == [-1, 0]


def test_new_values_do_not_compile(compilations):
    jf.solve(DECAY)
    compilations.clear()
    jf.solve(DECAY.replace(tolerance=1e-5, order=1.2, k=3, t_end=7))
    assert not compilations


def test_peaks():
    problem = jf.Problem(CIRCLE, (0, 2), dt=0.01, tolerance=1e-8)
    found = jf.bifurcation(problem, {"w": [1, 2]}, transient=333, keep=2000, points="peaks")
    assert found.x.notnull().sum("sample").values.tolist() == [3, 7]
    assert abs(found.x - 2).max() < 1e-7 and (found.status == "ok").all()


@pytest.mark.slow
def test_sections_warm_starts_claims_portraits_and_variants(tmp_path):
    circle, w = jf.Problem(CIRCLE, (0, 2), dt=0.01, t_end=7, tolerance=1e-8), {"w": [1, 2]}
    found = jf.bifurcation(circle, w, transient=10, keep=999, section="x = 0", warm_start=True)
    assert abs(found.y - 2).max() < 1e-4 and found.status.dims == ("w", "direction")
    claims = {"kept": "x^2 + y^2 == 4", "low": "x <= 1"}
    found = jf.check(circle, w, region=claims, lyapunov_function="x^2 + y^2", checkpoint=tmp_path)
    assert found.violated_at.values.tolist() == [[-1, 53, -1], [-1, 27, -1]]
    assert jf.check(DECAY.replace(order=1, k=1e3), positive=True).holds.all()
    assert json.loads(jf.portrait(circle).scene)["equilibria"][0]["y"] == [0, 0]
    falling = jf.Problem(jf.Model.from_equations({"y": -1e-5}), [1e-5], t_end=9, tolerance=1e-4)
    assert not jf.check(falling, positive=True).holds.any()
    assert jf.solve(DECAY, times=[0]).y.tolist() == [[1]]
    found = jf.compare(DECAY.replace(dt=0.001), ["collocation", "pece"])
    assert 1e-9 < abs(found.y.diff("variant")).max() < 1e-3
    assert found.steps_taken[0] < found.steps_taken[1] == 2000
    assert jf.equilibria(DECAY)[0].scheme_stability is None


@pytest.mark.slow
def test_a_fit_of_a_stiff_rate_and_the_order():
    t = np.geomspace(1e-4, 10, 30)
    data = {"t": t, "y": jf.mittag_leffler(-50 * t**0.7, 0.7)}
    found = jf.fit(DECAY, data, {"k": (0.1, 1000), "order": (0.2, 1.5)}, starts=8)
    assert_allclose([found.values["k"], found.values["order"]], [50, 0.7], rtol=1e-6)
    assert found.attrs["backend"] == "fused" and found.problem.scheme.adapts


NARROW = jf.Model.from_equations({"c": "1", "y": "exp(-((c - 50)/0.05)^2)"})


@pytest.mark.slow
def test_max_step_finds_a_narrow_pulse_in_the_states():
    order = {"c": 1, "y": 0.6}
    problem = jf.Problem(NARROW, [0, 0], order=order, t_end=100, tolerance=1e-8, max_step=0.1)
    # The pulse is so narrow that the kernel is all but constant across it.
    exact = 0.05 * np.pi**0.5 * 50**-0.4 / math.gamma(0.6)
    run = jf.solve(problem)
    assert run["y"][-1] == pytest.approx(exact, rel=1e-6) and run.steps_taken >= 1000
    assert jf.solve(problem.replace(max_step=None)).steps_taken < 100


@pytest.mark.slow
def test_a_grid_is_not_blamed_for_a_pulse_that_it_saw():
    problem = jf.Problem(NARROW, [0, 0], dt=0.02, t_end=100, scheme="rk4")
    assert jf.convergence(problem, [0.02, 0.01, 0.005]).error.max() < 1e-6


def test_max_step_is_an_option_of_the_scheme_and_is_checked():
    problem = jf.Problem(NARROW, [0, 0], t_end=100, tolerance=1e-8, max_step=0.1)
    assert problem.replace(tolerance=1e-6).scheme == jf.schemes.get("collocation", max_step=0.1)
    longer = problem.replace(scheme=jf.schemes.get("collocation", max_steps=10**7)).scheme
    assert (longer.max_steps, longer.max_step) == (10**7, 0.1)
    assert problem.replace(max_step=np.inf).scheme == jf.schemes.get("collocation")
    assert problem.replace(scheme="pece", dt=0.1).scheme.name == "pece"
    for wrong in (0, -1, np.nan, "short", [1, 2]):
        with pytest.raises(jf.InputError, match="max_step"):
            problem.replace(max_step=wrong)
    with pytest.raises(jf.InputError, match='max_step.*"pece" steps by dt'):
        jf.Problem(NARROW, [0, 0], dt=0.1, max_step=0.1)
