import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxfrac as jf


def model(params=None, **equations):
    return jf.Model.from_equations(equations, params)


def test_the_logistic_map():
    p = jf.Problem(jf.models.logistic_map, [0.3], scheme="map")
    rates = [0.5, 2.9, 3.2, 3.55, 3.835, 3.9, 4.1]
    found = jf.regimes(p, {"r": rates}, transient=2000, steps=5000)
    expected = ["equilibrium"] * 2 + ["periodic"] * 3 + ["chaotic", "diverged"]
    assert found.regime.values.tolist() == expected
    assert found.period.values.tolist() == [0, 0, 2, 8, 3, 0, 0]
    assert found.extinct.sel(state="x").values.tolist() == [True] + [False] * 6
    assert abs(found.zero_one[:5]).max() < 0.2 and found.zero_one[5] > 0.9


@pytest.mark.slow
def test_the_eco_epidemic_scan_is_quasi_periodic_where_the_paper_says_chaos(eco):
    circle = np.linspace(0.016, 0.048, 65)
    steps = [0.01, 0.0149, *circle, 0.049, 0.0525, 0.0539, 0.054]
    found = jf.regimes(eco, {"dt": steps}, transient=20_000, steps=50_000)
    labels = found.regime.values.tolist()
    assert labels[:2] == ["equilibrium"] * 2 and labels[-2:] == ["chaotic", "diverged"]
    assert labels[2:-4].count("quasi-periodic") >= 60 and "chaotic" not in labels[:-2]
    # The chaos is weak, and its 0–1 value depends on the rounding. Nearby starts give the range.
    nearby = {"dt": np.full(len(steps), 0.0539), "y0.X": 30 + 1e-6 * np.arange(len(steps))}
    chaos = jf.regimes(eco, members=nearby, transient=20_000, steps=50_000).zero_one
    assert found.zero_one[2:-4].max() < 0.1 < chaos.min() and chaos.quantile(0.75) > 0.3
    assert (labels[-4], found.period[-4]) == ("periodic", 14)
    assert found.extinct.sel(state="Z").values.tolist() == [False] * 68 + [True, True, False]


@pytest.mark.slow
def test_flows_count_their_period_in_loops():
    p = jf.Problem(jf.models.rossler, (1, 1, 0), dt=0.02, scheme="rk4")
    found = jf.regimes(p, {"c": [2.5, 3.5, 4, 5.7]}, transient=50_000, steps=100_000)
    assert found.regime.values.tolist() == ["periodic"] * 3 + ["chaotic"]
    assert found.period.values.tolist() == [1, 2, 4, 0]
    assert found.zero_one[:3].max() < 0.3 and found.zero_one[3] > 0.8


@pytest.mark.slow
def test_a_cycle_and_a_torus_of_a_forced_flow():
    forced = model({"b": 0}, x="-x + sin(t) + b*sin(sqrt(2)*t)")
    p = jf.Problem(forced, [0], order=0.8, dt=0.05)
    found = jf.regimes(p, {"b": [0, 0.7]}, transient=5000, steps=20_000)
    assert found.regime.values.tolist() == ["periodic", "quasi-periodic"]
    assert found.period_time[0] == pytest.approx(2 * np.pi, rel=1e-4)


@pytest.mark.slow
def test_below_order_1_limits_are_approached_by_a_power_law():
    p = jf.Problem(jf.models.brusselator, (1, 1), dt=0.01)
    found = jf.regimes(p, {"order": [0.5, 0.62, 0.75, 0.9]}, transient=10_000, steps=10_000)
    assert found.regime.values.tolist() == ["equilibrium"] * 2 + ["periodic"] * 2
    assert not found.extinct.any()
    harvested = jf.Problem(jf.models.mutualism, (110, 70), order=0.7, dt=0.5)
    found = jf.regimes(harvested, {"e2": [0.3, 0.6]}, transient=2000, steps=2000)
    assert found.extinct.values.tolist() == [[False, False], [False, True]]


@pytest.mark.slow
def test_the_fractional_logistic_map():
    logistic = model({"mu": 1}, x="mu*x*(1 - x)")
    p = jf.Problem(logistic, [0.3], dt=1, scheme="grunwald_letnikov")
    members = {"order": [0.6, 0.6, 0.6, 0.6, 0.1], "mu": [1.45, 1.8, 2.15, 2.4, 1.2]}
    found = jf.regimes(p, members=members, transient=3000, steps=3000)
    # The last is still creeping towards x = 1, which is unstable.
    expected = ["equilibrium", "periodic", "periodic", "chaotic", "undecided"]
    assert found.regime.values.tolist() == expected
    assert found.period.values.tolist() == [0, 2, 4, 0, 0]


@pytest.mark.slow
def test_growth_is_neither_chaos_nor_rest():
    p = jf.Problem(model({"a": 0}, x="a*x + 1"), [1], order=0.5, dt=0.01)
    found = jf.regimes(p, {"a": [0, 1]}, transient=1000, steps=2000)
    assert found.regime.values.tolist() == ["undecided", "diverged"]


@pytest.mark.slow
def test_a_poincare_section_is_interpolated_and_may_be_empty():
    p = jf.Problem(model({"c": 0}, x="y", y="-x"), (0, 1), dt=0.05, scheme="rk4")
    found = jf.bifurcation(p, {"c": [0.6, 2]}, transient=0, keep=500, section="x = c")
    assert_allclose(found.x[0], [0.6] * 4, atol=1e-7)
    assert_allclose(found.y[0], [0.8] * 4, atol=1e-5)
    assert found.ok.all() and found.y[1].isnull().all()
    down = jf.bifurcation(p, {"c": [0.6, 2]}, transient=0, keep=500, section=lambda t, y, p: -y[0])
    assert_allclose(down.y, -1, atol=1e-5)
    assert jf.plot(found.sel(c=[2])).axes


@pytest.mark.parametrize(("scheme", "order"), [("rk4", 1), ("pece", 0.9)])
def test_a_warm_start_shows_hysteresis(scheme, order):
    p = jf.Problem(
        model({"h": 0, "k": 1}, x="h + k*x - x^3"), [-1], order=order, dt=0.1, scheme=scheme
    )
    sweep = {"k": [1, -1], "h": np.linspace(-0.6, 0.6, 25)}
    x = jf.bifurcation(p, sweep, transient=1000, keep=1, warm_start=True).x.isel(sample=0)
    gap = x.sel(direction="backward") - x.sel(direction="forward")
    assert ((gap.sel(k=1) > 1) == (abs(x.h) < 2 / 27**0.5)).all()
    assert abs(gap.sel(k=-1)).max() < 0.01


def test_a_warm_start_leaves_an_unstable_point_and_survives_a_failure():
    p = jf.Problem(jf.models.logistic_map, [0.3], scheme="map")
    found = jf.bifurcation(p, {"r": [0.1, 2, 5]}, transient=2000, keep=1, warm_start=True)
    assert_allclose(found.x[..., 0], [[0, 0], [0.5, 0.5], [np.nan, np.nan]], atol=1e-12)


@pytest.mark.slow
def test_basins_of_a_point_a_cycle_and_infinity():
    # In the radius: 0 and 2 attract, 1 and 3 repel.
    rate = "(x^2 + y^2 - 1)*(x^2 + y^2 - 4)*(x^2 + y^2 - 9)/36"
    p = jf.Problem(model(x=f"{rate}*x - y", y=f"{rate}*y + x"), (0, 0), dt=0.01, scheme="rk4")
    grid = np.linspace(-3, 3, 40)
    found = jf.basins(p, {"y0.x": grid, "y0.y": grid}, transient=3000, keep=1400)
    radius = np.hypot(*np.meshgrid(grid, grid))
    assert (found.basin == np.select([radius < 1, radius < 3], [1, 0], -1)).all()
    assert_allclose(found.x_high, [2, 0], atol=1e-3)
    assert_allclose(found.share, [((radius > 1) & (radius < 3)).mean(), (radius < 1).mean()])


@pytest.mark.parametrize(
    ("problem", "attractors"),
    [
        (jf.Problem(jf.models.lorenz, (1, 1, 20), dt=0.01, scheme="rk4"), 1),
        (jf.Problem(jf.models.lorenz, (1, 1, 20), order=0.9, dt=0.005), 2),
        (jf.Problem(jf.models.henon, (0, 0), scheme="map"), 1),
        (jf.Problem(model(x="1 - x", y="-y"), (0, 0), order=0.5, dt=0.1), 1),
    ],
)
@pytest.mark.slow
def test_chaos_and_a_slow_approach_do_not_split_an_attractor(problem, attractors):
    grid = np.linspace(-1.1, 1, 12)
    found = jf.basins(problem, {"y0.x": grid, "y0.y": grid / 3}, transient=20_000, keep=10_000)
    assert found.sizes["attractor"] == attractors and (found.basin == -2).mean() < 0.05


@pytest.mark.parametrize(
    ("job", "arguments", "message"),
    [
        (jf.basins, {"sweep": {"r": [1, 2]}, "keep": 10}, "r moves the attractors"),
        (jf.regimes, {"steps": 20}, "100 or more"),
        (jf.bifurcation, {"keep": 10, "section": "X > 3"}, "one equation"),
        (jf.bifurcation, {"keep": 10, "points": "section"}, "needs a section"),
        (jf.bifurcation, {"keep": 10, "warm_start": True}, "last knob"),
    ],
)
def test_bad_input(eco, no_compiling, job, arguments, message):
    with pytest.raises(jf.InputError, match=message):
        job(eco, transient=0, **arguments)
