"""Where orbits are going: tails, saddles and phases, in `basins` and `regimes`."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxfrac as jf

slow = pytest.mark.slow


def problem(y0, params=None, order=None, dt=0.05, **equations):
    model = jf.Model.from_equations(equations, params)
    if dt is None:
        return jf.Problem(model, y0, scheme="map")
    return jf.Problem(model, y0, order=order or 1, dt=dt, scheme="pece" if order else "rk4")


@slow
def test_creeping_competitors_are_sorted_by_the_winner():
    """By symmetry the one that starts ahead wins, and equal starts lead to the saddle."""
    rivals = jf.Model(lambda t, y, p: y * (1 - y - 2 * y[::-1]), ["x", "y"])
    grid = np.linspace(0, 1.5, 4)
    p = jf.Problem(rivals, (1, 1), order=0.5, dt=0.05)
    found = jf.basins(p, {"y0.x": grid, "y0.y": grid}, transient=3000, keep=200)
    assert sorted(zip(found.x.values.round(9), found.y.values.round(9), strict=True)) == [
        (0, 1),
        (1, 0),
    ]
    winner = np.where(found.basin >= 0, (found.x - found.y).values[found.basin.clip(0)], 0)
    assert_allclose(winner, np.sign(grid[:, None] - grid))


@slow
def test_a_tiny_state_tells_attractors_apart_at_unequal_orders():
    p = problem((1e9, 0), order=(0.6, 0.4), N="1e9 - N", x="x - 1e18*x^3 + 1e-19*(N - 1e9)")
    found = jf.basins(p, {"y0.N": [0, 5e8, 1e9, 2e9]}, transient=2000, keep=200)
    assert found.basin.values.tolist() == [0, 0, -2, 1]
    assert_allclose(found.x, [-1e-9, 1e-9])


@slow
def test_offsets_that_fade_do_not_split_a_cycle():
    p = problem([0], order=0.5, x="sin(t) - x")
    found = jf.basins(p, {"y0.x": np.linspace(0, 10, 6)}, transient=2000, keep=800)
    amplitude = 1 / abs(1 + 1j**0.5)
    assert found.share.values.tolist() == [1]
    assert_allclose([found.x_low[0], found.x_high[0]], [-amplitude, amplitude], atol=0.03)


@pytest.mark.parametrize(
    ("p", "starts", "basin"),
    [
        (problem([0], dt=None, x="2.8*x*(1 - x)"), [0, 0.3, 0.6, 1], [-2, 0, 0, -2]),
        pytest.param(problem([0], x="x^3 - x^5"), [-1, -0.5, 0, 2], [0, 0, -2, 1], marks=slow),
        pytest.param(problem([0], order=0.5, x="1"), np.arange(99), [-2] * 99, marks=slow),
        pytest.param(problem([0, 0], x="v", v="-x - v/200"), [1, 2, 3], [-2] * 3, marks=slow),
    ],
)
def test_sources_growth_and_fading_swings_are_no_attractors(p, starts, basin):
    assert jf.basins(p, {"y0.x": starts}, transient=2000, keep=300).basin.values.tolist() == basin


@slow
def test_extinction_changes_at_the_threshold():
    p = problem((0.8, 0.2), {"b": 1}, (0.3, 0.5), 0.2, S="(1 - S)/20 - b*S*I", I="b*S*I - I/4")
    found = jf.regimes(p, {"b": [0.2, 0.249, 0.251, 0.4]}, transient=1000, steps=1000)
    assert found.extinct.values.tolist() == [[False, True]] * 2 + [[False, False]] * 2


@slow
def test_a_low_level_is_not_extinction_and_a_source_is_not_a_regime():
    p = problem([1], {"k": 0}, dt=None, x="x*(1 + k)/(1 + x)")
    members = {"k": [-1e-8, 1e-8, 1], "y0.x": [1, 1, 0]}
    found = jf.regimes(p, members=members, transient=1000, steps=1000)
    assert found.extinct.values.ravel().tolist() == [True, False, True]
    assert found.regime.values.tolist() == ["equilibrium", "equilibrium", "undecided"]


@slow
def test_a_start_on_a_stable_manifold_is_not_chaos():
    p = problem((0, 1), order=0.6, x="x - x^3", y="-y")
    found = jf.regimes(p, {"y0.x": [0, 0.5]}, transient=1000, steps=1000)
    assert found.regime.values.tolist() == ["undecided", "equilibrium"]
    assert found.extinct.values.tolist() == [[True, True], [False, True]]


@slow
def test_a_closed_epidemic_burns_out():
    p = problem((0.99, 0.01, 0), {"b": 1}, 0.7, 0.5, S="-b*S*I", I="b*S*I - I/10", R="I/10")
    found = jf.regimes(p, {"b": np.linspace(0.2, 1, 300)}, transient=2000, steps=2000)
    assert (found.regime == "equilibrium").all()
    assert (found.extinct == [False, True, False]).all()


@pytest.mark.slow
def test_an_angle_that_turns_unevenly_is_periodic():
    p = problem([0], {"w": 2}, a="w - sin(a)")
    found = jf.regimes(p, {"w": [0.5, 2]}, transient=1000, steps=3000)
    assert found.regime.values.tolist() == ["equilibrium", "periodic"]
    assert found.period_time[1] == pytest.approx(2 * np.pi / 3**0.5, rel=1e-4)


@slow
def test_a_clock_whose_period_is_swept():
    driven = jf.Model(lambda t, y, p: [jnp.cos(p["w"] * y[1]) - y[0], 1], ["x", "s"], {"w": 1})
    p = jf.Problem(driven, (0, 0), dt=0.05, scheme="rk4")
    found = jf.regimes(p, {"w": [1, 1.7]}, transient=1000, steps=3000)
    assert_allclose(found.period_time, 2 * np.pi / found.w, rtol=1e-4)


@slow
def test_a_circle_map_needs_no_mod():
    text, sweep = "a + w - k*sin(2*pi*a)/(2*pi)", {"w": [0.5, 0.618, 0], "k": [0.5, 0.5, 3.9]}
    p = problem([0.1], {"w": 0, "k": 0}, dt=None, a=text)
    found = jf.regimes(p, members=sweep, transient=1000, steps=4000)
    assert found.regime.values.tolist() == ["periodic", "quasi-periodic", "chaotic"]
    assert found.period[0] == 2


@slow
def test_a_pendulum_under_torque_rests_or_rotates():
    p = problem((0, 0), a="v", v="0.5 - sin(a) - 0.2*v")
    found = jf.basins(p, {"y0.a": [-6, 0.5, 7], "y0.v": [0, 3]}, transient=4000, keep=600)
    rest, turn = found.basin.values[0]
    assert (found.basin == [rest, turn]).all() and found.sizes["attractor"] == 2
    assert_allclose([found.a[rest], found.a_high[turn]], [np.pi / 6, 2 * np.pi])


@slow
def test_small_equilibria_stay_apart_beside_a_huge_one():
    rate = "-n" + "".join(f"*(n - {x})/(n + {x})" for x in (10, 1e3, 1e6, 1e9))
    starts = {"y0.n": [1, 5, 50, 1e4, 1e5, 1e7, 2e9]}
    found = jf.basins(problem([1], dt=0.1, n=rate), starts, transient=2000, keep=400)
    assert_allclose(found.n.values[found.basin.values], [0, 0, 1e3, 1e3, 1e3, 1e9, 1e9])


@slow
@pytest.mark.parametrize(("rate", "starts"), [(1e-9, [5e8, 2e9]), (0.05, [1, 5])])
def test_logistic_growth_on_its_way_is_undecided(rate, starts):
    p = problem([1], {"r": rate}, dt=0.1, n="r*n*(1 - n/1e9)")
    assert (jf.basins(p, {"y0.n": starts}, transient=2000, keep=400).basin == -2).all()
    found = jf.regimes(p, {"y0.n": starts}, transient=1000, steps=2000)
    assert (found.regime == "undecided").all()


@slow
def test_a_slow_spiral_is_no_cycle():
    p = problem((1, 0), {"c": 0}, dt=0.02, x="v", v="-x - c*v")
    found = jf.regimes(p, {"c": [-1e-4, 0, 1e-4, 1e-3]}, transient=2000, steps=6000)
    assert found.regime.values.tolist() == ["undecided", "periodic", "undecided", "undecided"]


@slow
def test_extinction_does_not_depend_on_the_other_members():
    p = problem([0.5], {"T": 50}, 0.9, 0.1, x="x*(1 - x) - where(t > T, 2, 0)*x")
    found = jf.regimes(p, {"T": [50, 1000]}, transient=2000, steps=2000)
    assert found.extinct.values.ravel().tolist() == [True, False]
