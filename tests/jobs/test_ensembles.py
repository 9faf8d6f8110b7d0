import json

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxfrac as jf


def test_a_grid_over_several_tiles(decay):
    k, y0 = np.linspace(0, 3, 1501), np.array([1.0, -2, 5])
    p = jf.Problem(decay, [1], dt=0.1, steps=7, t0=2, scheme="euler")
    runs = jf.ensemble(p, {"k": k, "y0.y": y0}, save_every=3)
    assert runs.y.dims == ("k", "y0.y", "t") and runs.ok.all() and (runs.failed_at == -1).all()
    steps = np.array([0, 3, 6, 7])
    assert_array_equal(runs.t, 2 + 0.1 * steps)
    assert_allclose(runs.y, (1 - 0.1 * k[:, None, None]) ** steps * y0[:, None])
    assert json.loads(runs.attrs["problem"])["model"]["equations"] == {"y": "-k*y"}


def test_a_swept_step_keeps_the_number_of_steps(decay):
    p = jf.Problem(decay, [1], dt=0.1, t_end=0.4, scheme="euler")
    runs = jf.ensemble(p, {"dt": [0.1, 0.5], "k": [1]})
    assert runs.y.dims == runs.t.dims == ("dt", "k", "step")
    assert_array_equal(runs.t[1, 0], [0, 0.5, 1, 1.5, 2])
    final = jf.ensemble(p, members={"dt": [0.1, 0.5], "k": [1, 1]}, save="final")
    assert final.y.dims == ("member",) and "t" not in final.variables
    assert_allclose(final.y, [0.9**4, 0.5**4])


def test_the_kept_states_follow_the_transient(eco):
    diagram = jf.bifurcation(eco, {"dt": [0.01, 0.2]}, transient=70, keep=30)
    assert_allclose(diagram.X[0], jf.solve(eco.replace(steps=100))["X"][71:], rtol=1e-12)
    assert diagram.ok.values.tolist() == [True, False] and np.isnan(diagram.X[1]).all()
    assert diagram.failed_at[1] == jf.solve(eco.replace(steps=100, dt=0.2)).failed_at


def test_a_failure_in_the_transient_is_found_to_the_step():
    # The map passes through infinity at t = at, and would be finite again a step later.
    model = jf.Model.from_equations({"x": "1/x^2 + 1/(t - at)^2"}, {"at": 0})
    p = jf.Problem(model, [1], scheme="map")
    diagram = jf.bifurcation(p, {"at": [0, 30, 31, 32, 95, 96, 101, 500]}, transient=100, keep=9)
    assert diagram.failed_at.values.tolist() == [1, 31, 32, 33, 96, 97, 102, -1]


def test_the_demo_loses_its_equilibrium_and_then_diverges(eco):
    diagram = jf.bifurcation(eco, {"dt": [0.0148, 0.0152, 0.054]}, transient=100_000, keep=200)
    assert_allclose(diagram.X[0], 166.84492, atol=1e-4)
    assert np.ptp(diagram.X[1].values) > 5  # a circle, where the member before it rests
    assert diagram.ok.values.tolist() == [True, True, False]


def test_peaks_are_interpolated_and_members_without_any_rest():
    model = jf.Model.from_equations({"x": "w*y", "y": "-w*x", "z": "1 - z"}, {"w": 1})
    p = jf.Problem(model, (0, 1, 0), dt=0.05, scheme="rk4")
    speeds = np.repeat([0, 1, 2], 1024)  # Tiles of their own, with unequal numbers of peaks.
    diagram = jf.bifurcation(p, {"w": speeds}, transient=100, keep=400, points="peaks")[
        {"w": [0, 1024, -1]}
    ]
    assert diagram.x.count("sample").values.tolist() == [1, 3, 6]
    assert diagram.x[0, 0] == 0
    assert_allclose(diagram.x[1, :3], 1, atol=1e-6)
    assert_allclose(diagram.z[:, 0], 1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"sweep": {"lamda": [1]}}, '"lamda" is not a knob of eco_epidemic. Did you mean "lam"?'),
        ({"sweep": {"X": [1]}}, '"y0.X"'),
        ({"sweep": {"dt": [0.1, 0]}}, "dt must be above 0"),
        ({"sweep": {"order.X": [0.5, 1.5]}}, "order.X is 1.5"),
        ({"sweep": {"r": []}}, "one value or more"),
        ({"sweep": {"r": [1, np.nan]}}, "r must be finite"),
        ({"members": {"r": [1, 2], "K": [1]}}, "r has 2, K has 1"),
        ({"members": {"r": [1]}, "sweep": {"K": [1]}}, "not both"),
        ({"save": "last"}, "final"),
        ({"save_every": 0}, "save_every must be a whole number"),
        ({"sweep": dict.fromkeys("rKm", np.ones(20_000))}, "the limit is 2,000,000,000"),
        ({"sweep": dict.fromkeys("rK", np.ones(44_000))}, "GB of memory"),
    ],
)
def test_bad_input(eco, no_compiling, arguments, message):
    with pytest.raises(jf.InputError) as error:
        jf.ensemble(eco.replace(steps=10), **arguments)
    assert message in str(error.value)


def test_a_problem_without_an_end(eco, no_compiling):
    with pytest.raises(jf.InputError, match="t_end or steps"):
        jf.solve(eco)


def test_convergence_against_the_finest_run(decay):
    p = jf.Problem(decay, [1], dt=0.01, t_end=1, scheme="euler")
    study = jf.convergence(p, [0.01, 0.0301, 0.005])
    assert_allclose(study["dt"], [1 / 34, 0.01, 0.005])
    assert_allclose(study.error[1:], [0.995**200 - 0.99**100, np.nan])
    assert study.observed_order[1] == pytest.approx(1, abs=0.02)
