"""Orbits that resemble a torus or an attractor and are none, beside those that are."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import lambertw

import jaxfrac as jf
from jaxfrac.analysis.attractors.quasiperiodicity import flow_fills_torus, map_fills_torus

slow = pytest.mark.slow
typed = jf.Model.from_equations
DIFFERENCES = {"dt": 1, "scheme": "grunwald_letnikov"}
STEPS = np.arange(2000)


def on_circle(angles, radius=0.5):
    return np.column_stack([radius * np.cos(angles), radius * np.sin(angles)])


@pytest.mark.parametrize(
    ("points", "is_torus"),
    [
        (on_circle(STEPS), True),
        (on_circle(STEPS, 0.1) + 0.4 * (-1.0) ** STEPS[:, None], True),
        (on_circle(2 * np.pi * 37 / 301 * STEPS), False),
        (on_circle(STEPS, 0.5 - 1e-5 * STEPS), False),
        (on_circle(np.pi * STEPS) + on_circle(np.pi / 2 * STEPS, (99.0 + STEPS) ** -0.5), False),
    ],
    ids=["a circle", "two circles", "a long cycle", "a spiral", "a fading doubling"],
)
def test_which_points_of_a_map_fill_a_circle(points, is_torus):
    assert map_fills_torus(points, 1e-7) == is_torus


@pytest.mark.parametrize(("ratio", "is_torus"), [(2**0.5, True), (np.e, True), (7 / 4, False)])
def test_a_section_may_miss_some_loops_of_a_torus(ratio, is_torus):
    t = np.arange(0, 2000, 0.01)
    x = np.sin(t) + 0.8 * np.sin(ratio * t + 1)
    times = np.flatnonzero((x[:-1] < 0) & (x[1:] >= 0))
    durations = np.diff(times) / np.diff(times).mean()
    assert flow_fills_torus(durations[:, None], times[1:] * 1.0, 1e-3) == is_torus


@slow
def test_a_cascade_of_doublings_has_no_torus():
    problem = jf.Problem(typed({"x": "r*x*(1 - x)"}, {"r": 2}), [0.4], order=0.7, **DIFFERENCES)
    found = jf.regimes(problem, {"r": np.linspace(1.55, 2.3, 1500)}, transient=1500, steps=3000)
    assert {2, 4, 8} <= {*found.period.values}
    assert "quasi-periodic" not in found.regime


@slow
def test_a_difference_map_with_a_delay_has_its_invariant_circles():
    model = typed({"x": "r*x*(1 - x(t - 1))"}, {"r": 1})
    problem = jf.Problem(model, [0.5], order=0.7, **DIFFERENCES)
    found = jf.regimes(problem, {"r": np.linspace(1.14, 1.28, 20)}, transient=5000, steps=10_000)
    assert (found.regime == "quasi-periodic").sum() >= 18


@slow
def test_a_cycle_beside_a_drifting_state_is_no_torus():
    """The mean of x² is positive, so its fractional integral w has no bound."""
    model = typed({"x": "v", "v": "(1 - x^2)*v - (1 + g*tanh(w))*x", "w": "x^2"}, {"g": 0.5})
    problem = jf.Problem(model, (2, 0, 0), order=0.95, dt=0.02)
    found = jf.regimes(problem, {"g": [0.2, 0.5]}, transient=20_000, steps=30_000)
    assert found.regime.values.tolist() == ["undecided"] * 2


def test_a_circle_has_dimension_1_and_a_weak_focus_0():
    """Under this scheme the model is z → z·(1 + h·(i − a − |z|²)), with h = dt^α/Γ(1 + α)."""
    model = typed({"x": "-y - (a + x^2 + y^2)*x", "y": "x - (a + x^2 + y^2)*y"}, {"a": 0})
    problem = jf.Problem(model, (0.3, 0), order=0.5, dt=np.pi / 16, scheme="piecewise_constant")
    onset = 2 - 3**0.5  # h is 1/2, and there |1 + h·(i − a)| = 1.
    offsets = np.append(np.linspace(-0.2, -0.02, 30), [0.002, 0.05])
    found = jf.lyapunov(problem, {"a": onset + offsets}, transient=3000, steps=5000, count=2)
    assert_allclose(found.dimension, offsets < 0, atol=1e-12)


def test_the_dimension_of_a_circle_does_not_follow_the_sign_of_its_exponent():
    problem = jf.Problem(typed({"x": "r*x*(1 - y)", "y": "x"}, {"r": 2}), (0.3, 0.3), scheme="map")
    sweep = {"r": np.linspace(2.02, 2.1, 20)}
    found = jf.lyapunov(problem, sweep, transient=3000, steps=5000, count=2)
    assert found.exponent[:, 0].min() < 0 < found.exponent[:, 0].max()
    assert_allclose(found.dimension, 1)


def test_a_checkpoint_with_a_false_dimension_of_0_is_mended(tmp_path, monkeypatch):
    problem = jf.Problem(typed({"x": "r*x*(1 - y)", "y": "x"}, {"r": 2}), (0.3, 0.3), scheme="map")
    arguments = {"transient": 3000, "steps": 5000, "count": 2, "checkpoint": tmp_path}
    with monkeypatch.context() as patch:
        patch.setattr(
            "jaxfrac.analysis.attractors.exponents.kaplan_yorke", lambda x, *_: np.zeros(len(x))
        )
        assert not jf.lyapunov(problem, {"r": [1.9, 2.05]}, **arguments).dimension.any()
    assert_allclose(jf.lyapunov(problem, {"r": [1.9, 2.05]}, **arguments).dimension, [0, 1])


FOCUS = typed({"x": "(0.1 - x^2 - y^2)*x - y", "y": "(0.1 - x^2 - y^2)*y + x"})
LAGGING = typed({"x": "-tanh(x(t - tau))"}, {"tau": 2})
EXCHANGE = typed({"x": "y - 2*x(t - tau)", "y": "2*x(t - tau) - y"}, {"tau": 2})
# A problem that starts on an equilibrium, and two changes: to a stable one, and an unstable one.
RESTING = {
    # At order 0.8 the critical delay is 0.6π = 1.885.
    "a delay": (jf.Problem(LAGGING, [0], order=0.8, dt=0.05), {"tau": 1.8}, {"tau": 1.95}),
    "a delay and a total": (
        jf.Problem(EXCHANGE, (1, 2), order=0.9, dt=0.05), {"tau": 0.5}, {"tau": 1.6}
    ),
    # The eigenvalues are 0.1 ± i, so the critical order is 0.937.
    "a variable order": (
        jf.Problem(FOCUS, (0, 0), dt=0.02, scheme="l1"),
        {"order": "0.8 + 0.02*sin(t/9)"}, {"order": "0.98 + 0.02*sin(t/9)"},
    ),
    "unequal orders": (
        jf.Problem(FOCUS, (0, 0), dt=0.02), {"order": (0.7, 1)}, {"order": (0.92, 1)}
    ),
}  # fmt: skip


@slow
@pytest.mark.parametrize("name", RESTING)
def test_an_unstable_equilibrium_is_no_attractor(name):
    problem, stable, unstable = RESTING[name]
    start = {"y0.x": problem.y0[:1]}
    for change, regime, basin in ((stable, "equilibrium", 0), (unstable, "undecided", -2)):
        changed = problem.replace(**change)
        assert jf.regimes(changed, start, transient=3000, steps=6000).regime.item() == regime
        assert jf.basins(changed, start, transient=8000, keep=1000).basin.item() == basin


@slow
def test_a_point_that_forcing_makes_unstable_is_no_attractor():
    problem = jf.Problem(typed({"x": "(0.1 + sin(t))*x - x^3"}), [0], dt=0.02)
    found = jf.basins(problem, {"y0.x": [0, 1.5]}, transient=5000, keep=2500)
    assert found.basin.values.tolist() == [-2, 0]


@slow
def test_a_spectrum_may_be_swept_from_a_delay_of_0():
    """At order 1 the rates are Re W(−aτ)/τ, over the branches of Lambert's function."""
    problem = jf.Problem(typed({"x": "-0.5*x(t - tau)"}, {"tau": 1}), [1], dt=0.02)
    sweep = {"order": [1, 0.9], "tau": [0, 0.02, 4]}
    found = jf.lyapunov(problem, sweep, transient=5000, steps=20_000, count=2)
    assert found.ok.all() and found.exponent[:, :2, 1].isnull().all()
    rates = [-0.5, *(lambertw(-0.5 * tau).real / tau for tau in (0.02, 4))]
    assert_allclose(found.exponent[0, :, 0], rates, atol=0.003)
    s = 0.04 + 0.4j
    for _ in range(20):  # Newton's method for s^0.9 + 0.5·exp(−4s) = 0
        s -= (s**0.9 + 0.5 * np.exp(-4 * s)) / (0.9 * s**-0.1 - 2 * np.exp(-4 * s))
    assert_allclose(found.exponent[1, 2], s.real, atol=0.003)


GROWTH = "0.01*x*(1 - x)"
SLOWLY_UNSTABLE = {
    "a record": typed({"x": GROWTH}, events=[{"when": "x >= 0.5"}]),
    "a reset": typed({"x": GROWTH}, events=[{"when": "x >= 1.5", "set": {"x": "0.5"}}]),
    "pulses": typed({"x": GROWTH}, events=[{"every": 7, "set": {"x": "x - 0.005*x*(1 - x)"}}]),
    "a caputo term": typed({"x": f"{GROWTH} - 0.01*caputo(x, 0.5)"}),
    "an integral": typed({"x": f"{GROWTH} + 0.001*(1 - x)*integral(x*(1 - x), 0.3)"}),
}


@slow
@pytest.mark.parametrize("name", SLOWLY_UNSTABLE)
def test_growth_by_less_than_an_e_fold_rules_out_rest(name):
    steps = {"scheme": "rk4"} if name == "pulses" else {"order": 0.9}
    problem = jf.Problem(SLOWLY_UNSTABLE[name], [0], dt=0.1, **steps)
    starts = {"y0.x": [0, 1e-9, 1e-4, 1]}
    found = jf.regimes(problem, starts, transient=500, steps=500)
    assert found.regime.values.tolist() == ["undecided"] * 3 + ["equilibrium"]
    found = jf.basins(problem, starts, transient=500, keep=500)
    assert found.basin.values.tolist() == [-2, -2, -2, 0]


@slow
def test_a_tangent_that_creeps_up_to_a_limit_leaves_an_equilibrium():
    """Each point with y = 0 is stable, and a disturbance of y ends up in x, five times as large."""
    model = typed({"x": "5*y", "y": "-y"}, events=[{"when": "x >= 9", "set": {"x": 0}}])
    problem, start = jf.Problem(model, (1, 0), order=0.7, dt=0.1), {"y0.x": [1]}
    found = jf.regimes(problem, start, transient=2000, steps=1000)
    assert found.exponent > 3 * found.uncertainty and found.regime.item() == "equilibrium"
    assert jf.basins(problem, start, transient=2000, keep=1000).basin.item() == 0
