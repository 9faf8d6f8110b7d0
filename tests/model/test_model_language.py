"""Definitions, inputs, formulas for starts, angles, hidden states and the other kernels."""

import json
import pickle
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import gamma

import jaxfrac as jf

typed = jf.Model.from_equations
RAIN = ([0, 1, 3], [0, 2, 1])


def test_definitions_and_inputs_are_held_beside_the_states():
    model = typed(
        {"x": "gain", "h": "held(t)"},
        {"a": 2},
        define={"gain": "a*twice/2", "twice": "2*rain", "total": "x + h"},
        inputs={"rain": RAIN, "held": (*RAIN, "previous")},
    )
    run = jf.solve(jf.Problem(model, [0, 0], tolerance=1e-10), times=[0.5, 2, 3])
    assert_allclose(run.y, [[0.5, 0], [5.5, 2], [8, 4]], atol=1e-9)
    assert_allclose(run["gain"], [2, 3, 2])
    assert_allclose(run["total"], [0.5, 7.5, 12], atol=1e-9)


def test_starts_follow_a_sweep_until_their_own_knob_is_set():
    model = typed({"S": "0", "I": "0"}, {"N": 100, "I0": 5}, define={"total": "S + I"})
    problem = jf.Problem(model, {"S": "N - I", "I": "I0"}, dt=1, steps=1, scheme="euler")
    assert problem.replace(I0=7).y0.tolist() == [93, 7]
    assert problem.replace({"y0.I": 1}, N=10).y0.tolist() == [9, 1]
    assert problem.replace({"y0.S": 1}).replace(I0=2).y0.tolist() == [1, 2]
    runs = jf.ensemble(problem, {"I0": [1, 2], "N": [10, 20]}, save="final")
    assert runs.S.values.tolist() == [[9, 19], [8, 18]]
    assert runs.total.values.tolist() == [[10, 20], [10, 20]]


@pytest.mark.parametrize(
    "equations, y0, order, t, exact",
    [
        ({"x": "v", "v": "-0.5*caputo(x, 0.6) - x"}, [1, 0], 1, 5, 0.280927042489),
        ({"y": "-y - 2*integral(y, 0.5)"}, [1], 0.9, 2, -0.0792867248433),
        pytest.param(
            {"y": "v", "v": "a", "a": "6*cos(t) - caputo(a,.5) - a - 4*v - caputo(y,.5) - 4*y"},
            *([1, 1, -1], 1, 3, np.sin(3) + np.cos(3)),
            marks=pytest.mark.slow,
        ),
        pytest.param({"y": "integral(1, 4.5)"}, [0], 0.5, 2, 32 / 120, marks=pytest.mark.slow),
    ],
)
def test_several_orders(equations, y0, order, t, exact):
    problem = jf.Problem(typed(equations), y0, order=order, tolerance=1e-11)
    run = jf.solve(problem, times=[t])
    assert run.y.shape == (1, len(y0)) and abs(run.y[0, 0] - exact) < 1e-10
    assert {knob.partition(".")[2] for knob in problem.knobs} == {"", *equations}


@pytest.mark.slow
def test_an_inner_derivative_counts_the_starting_slope_on_either_side_of_order_1():
    # x = 1 + 2t + t^1.7/Γ(2.7)
    model = typed({"x": "1"}, {"q": 0.5}, define={"d": "caputo(x, q)"})
    q = np.array([0.4, 1, 1.3])
    problem = jf.Problem(model, [1], dy0=2, order=1.7, dt=0.1, t_end=2)
    exact = 2 ** (1.7 - q) / gamma(2.7 - q) + (q <= 1) * 2 * 2 ** (1 - q) / gamma(2 - q)
    assert_allclose(jf.ensemble(problem, {"q": q}, save="final").d, exact, rtol=1e-10)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:under ")
@pytest.mark.parametrize(
    "name, exact",
    [
        ("atangana_baleanu", [0.418498185587, 0.430474786879, 0.0562748513492]),
        ("caputo_fabrizio", [0.391771398791, 0.427847599194, 0.0328090821676]),
    ],
)
def test_other_kernels(name, exact):
    model, kernel = (
        typed({"a": "t - a", "b": "-b", "c": "-8*c"}),
        {"name": name, "normalisation": 1},
    )
    problem = jf.Problem(model, [0, 1, 1], order=0.8, t_end=1, tolerance=1e-11, derivative=kernel)
    y = jf.solve(problem).y
    assert_allclose(y[np.array([0, -1])], [[0, 1 / 1.2, 1 / 2.6], exact], atol=1e-10)
    grids = (problem.replace(scheme="pece", dt=dt) for dt in (0.004, 0.002))
    coarse, fine = (abs(jf.solve(x).y[-1, 2] - exact[2]) for x in grids)
    assert np.log2(coarse / fine) == pytest.approx(1.8 if name[0] == "a" else 2, abs=0.2)


@pytest.mark.slow
def test_the_first_jump_is_told_once_and_only_if_there_is_one():
    model = typed({"y": "c - y"}, {"c": 0})
    problem = jf.Problem(model, [1], order=0.8, dt=0.1, steps=4, derivative="atangana_baleanu")
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        first = jf.solve(problem).y[0, 0]
        jf.solve(problem.replace(c=1))
    assert first == pytest.approx(1 / (1 + 0.2 / (0.2 + 0.8 / gamma(0.8))))
    assert len(said) == 1 and "jumps at t0" in str(said[0].message)


@pytest.mark.slow
def test_a_variable_order_converges_and_a_constant_one_is_the_plain_scheme():
    square = typed({"y": "2*t^(2 - order)/Gamma(3 - order)"})
    problem = jf.Problem(square, [0], order="0.7 + 0.2*sin(t)", dt=0.01, t_end=1, scheme="l1")
    coarse, fine = (abs(jf.solve(problem.replace(dt=dt)).y[-1, 0] - 1) for dt in (0.004, 0.002))
    assert np.log2(coarse / fine) == pytest.approx(2 - 0.87, abs=0.1)
    plain = jf.Problem(typed({"y": "1 - y^2"}), [0], order=0.83, dt=0.01, t_end=50, scheme="l1")
    varied = plain.replace(order=lambda t: 0.83 + 0 * t)
    assert_allclose(jf.solve(varied).y, jf.solve(plain).y, atol=1e-9)


@pytest.mark.slow
def test_angles_count_modulo_their_period():
    model = typed({"a": "w", "w": "pull - sin(a) - w/2"}, {"pull": 0}, angles=["a"])
    problem = jf.Problem(model, [0.1, 0], dt=0.05, scheme="rk4")
    found = jf.basins(problem, {"y0.w": np.linspace(-8, 8, 9)}, transient=2000, keep=100)
    assert found.share.values.tolist() == [1]
    turning = jf.bifurcation(problem, {"pull": [2]}, transient=2000, keep=400, section="a = -1")
    assert turning.a.count() > 10
    assert_allclose(turning.a.dropna("sample"), 2 * np.pi - 1, atol=1e-5)
    circle = typed({"x": "x + a"}, {"a": 1, "T": 3}, angles={"x": "T"})
    clock = jf.Problem(circle, [0.25], scheme="map")
    found = jf.regimes(clock, {"T": [3, 5]}, transient=10, steps=600)
    assert found.period.values.tolist() == [3, 5]


@pytest.mark.slow
def test_python_functions_have_the_same_powers():
    parts = {"params": {"tau": 0.33, "c": 2}, "inputs": {"rain": RAIN}}
    text = typed(
        {"x": "c + rain - x(t - tau) - integral(x^2, 0.5)"},
        events=[{"when": "x >= 1", "set": {"x": "x/c"}}],
        **parts,
    )
    code = jf.Model(
        lambda t, y, p: p["c"] + p["rain"] - p["old"] - p["sum"],
        ["x"],
        define={
            "old": "x(t - tau)",
            "sum": "integral(square, 0.5)",
            "square": lambda t, y, p: y[0] ** 2,
        },
        events=[{"when": lambda t, y, p: y[0] >= 1, "set": {"x": lambda t, y, p: y[0] / p["c"]}}],
        **parts,
    )
    one = jf.solve(jf.Problem(text, ["c/10"], past="t*c", order=0.8, dt=0.01, t_end=3))
    given = {"y0": [lambda t, p: p["c"] / 10], "past": lambda t, p: t * p["c"]}
    other = jf.solve(jf.Problem(code, **given, order=0.8, dt=0.01, t_end=3))
    assert len(one.events[0]) > 2
    assert_allclose(other.y, one.y, atol=1e-10)


def test_old_names_stay_parameters():
    model = typed({"x": "-integral*x + past*caputo"}, {"integral": 1, "past": 2, "caputo": 3})
    problem = jf.Problem(model, [0], dt=1, steps=1, scheme="euler").replace(past=4)
    assert jf.solve(problem).y[-1, 0] == 12 and not problem.features
    with pytest.raises(jf.InputError, match=r'Did you mean "x\*\(...\)"'):
        typed({"x": "x(1 - x)"})


@pytest.mark.parametrize("suffix", ["nc", pytest.param("csv", marks=pytest.mark.slow)])
def test_a_saved_result_says_how_to_make_it_again(tmp_path, suffix):
    days = np.linspace(0, 3, 20_000)
    model = typed(
        {"x": "rain - old"},
        {"x0": 1},
        define={"old": "x(t - 0.25)"},
        inputs={"rain": (days, np.sin(days))},
        events=[{"at": [0, 1, "2*x0"], "set": {"x": "x + 1"}}],
        angles={"x": 7},
    )
    problem = jf.Problem(model, ["x0"], past="t", order=0.9, dt=0.1, t_end=3)
    jf.save(jf.solve(problem), tmp_path / f"run.{suffix}")
    saved = jf.load(tmp_path / f"run.{suffix}")
    given = json.loads(saved.attrs["problem"])
    described = {key: x for key, x in given.pop("model").items() if key != "states"}
    again = jf.Problem(typed(**described, params=given.pop("params")), **given)
    assert again.model == model == pickle.loads(pickle.dumps(model))
    assert_allclose(jf.solve(again).y[:, 0], saved.x)
    assert saved.event_time.values.ravel().tolist() == [0, 1, 2] and saved.x[0] == 2
    assert [ax.get_ylabel() for ax in jf.plot(saved).axes] == ["x"]


@pytest.mark.slow
def test_mittag_leffler_in_a_formula_and_its_derivatives():
    z = np.concatenate([-np.geomspace(1e-6, 300, 60), [0], np.geomspace(1e-6, 4, 60)])
    traced = jax.jit(jf.mittag_leffler)
    for alpha, beta in ((0.3, 1), (0.9, 0.9), (1, 1), (1, 2), (1.5, 1), (2, 1), (3, 1), (0.7, 12)):
        exact = jf.mittag_leffler(z, alpha, beta)
        assert_allclose(traced(z, float(alpha), float(beta)), exact, rtol=1e-11, atol=1e-15)
    x, steps = np.array([-9, 1.5, 2]), 1e-5 * np.eye(3)
    slopes = [(jf.mittag_leffler(*(x + h)) - jf.mittag_leffler(*(x - h))) / 2e-5 for h in steps]
    assert_allclose(
        jax.jit(jax.grad(lambda x: jf.mittag_leffler(*x)))(jnp.array(x)), slopes, rtol=1e-7
    )
    model = typed({"y": "-mittag_leffler(-t^order, order)"})
    run = jf.solve(jf.Problem(model, [1], order=0.6, tolerance=1e-10), times=[2], backend="fused")
    assert run.y[0, 0] == pytest.approx(jf.mittag_leffler(-(2**0.6), 0.6), abs=1e-9)


def solved(equations="-x", problem=(), sweep=None, **parts):
    model = typed({"x": equations}, {"a": 1}, **parts)
    problem = jf.Problem(model, **{"y0": [1], "dt": 0.1, "t_end": 2} | dict(problem))
    return jf.ensemble(problem, sweep) if sweep else jf.solve(problem)


@pytest.mark.parametrize(
    "words, given",
    [
        ("is -1. It must be 0 or more", {"equations": "x(t + 1)"}),
        ("is -2. It must be 0 or more", {"equations": "x(t - a)", "sweep": {"a": [1, -2]}}),
        ("cannot depend on the state x", {"equations": "x(t - x)"}),
        ("cannot depend on the state x", {"equations": "x(t - d)", "define": {"d": "1 + x^2"}}),
        ("cannot change with time", {"equations": "x(t/2)"}),
        ("cannot change with time", {"equations": "x(t - sin(t))"}),
        ("only a state can be delayed", {"equations": "d(t - 1)", "define": {"d": "x"}}),
        ("the limit is 10,000,000", {"equations": "x(t - 1e9)"}),
        ("only at whole steps", {"equations": "x(t - 0.5)", "problem": {"scheme": "map", "dt": 1}}),
        ("this one has none", {"problem": {"past": "0"}}),
        ("past.x: it cannot depend", {"equations": "x(t - 1)", "problem": {"past": "x"}}),
        ("circular: . uses ., which uses", {"define": {"b": "c", "c": "b + 1"}}),
        ("circular", {"define": {"b": lambda t, y, p: p["c"], "c": "b"}}),
        ("circular", {"problem": {"y0": ["x + 1"]}}),
        ("y0.x is inf", {"problem": {"y0": ["1/a"]}, "sweep": {"a": [1, 0]}}),
        ("names two parts", {"define": {"a": "x"}}),
        ("must be below that of x", {"equations": "caputo(x, 1)"}),
        ("must be below that of x", {"equations": "caputo(x, 0.5)", "sweep": {"order": [1, 0.4]}}),
        ("must be above 0", {"equations": "integral(x, -a)"}),
        ("caputo takes a state", {"equations": "caputo(2*x, 0.5)"}),
        ("takes two arguments", {"equations": "integral(x)"}),
        ("must rise, but 1 follows 2", {"inputs": {"u": ([0, 2, 1], [0, 0, 0])}}),
        ("time number 2 is missing", {"inputs": {"u": ([0, None, 3], [0, 0, 0])}}),
        ("value at t = 1 is missing", {"inputs": {"u": ([0, 1, 3], [0, np.nan, 0])}}),
        ("needs it from 0 to 2", {"inputs": {"u": ([0, 1.5], [0, 0])}}),
        ("needs it from 0 to 4", {"inputs": {"u": ([0, 3], [0, 0])}, "sweep": {"dt": [0.1, 0.2]}}),
        ("fire without end", {"events": [{"every": 0, "set": {"x": 0}}]}),
        ("a step holds 1,000 firings", {"events": [{"every": 1e-5, "set": {"x": 0}}]}),
        ("has the time 1.01 twice", {"events": [{"at": [1.01, 1.01], "set": {"x": 0}}]}),
        ("no threshold", {"events": [{"when": "x == 1", "set": {"x": 0}}]}),
        ("is not a state", {"events": [{"at": 1, "set": {"a": 0}}]}),
        ("give one of", {"events": [{"at": 1, "every": 1, "set": {"x": 0}}]}),
        ("cannot depend on the state", {"events": [{"every": "x", "set": {"x": 0}}]}),
        ("the limit is 1,000", {"events": [{"at": 1, "set": {"x": 0}}] * 1001}),
        ("must return a comparison", {"events": [{"when": lambda t, y, p: y[0], "set": {"x": 0}}]}),
        ("has two values", {"events": [{"every": 0.5, "set": {"x": "x(t - 1)"}}]}),
        ("written with jax.numpy", {"problem": {"order": lambda t: np.cos(t), "scheme": "l1"}}),
        (
            "cannot depend on the state",
            {"define": {"d": "x"}, "problem": {"y0": lambda t, p: p["d"]}},
        ),
        ("period of x is 0", {"angles": {"x": 0}}),
        ("must stay in", {"problem": {"order": "0.5 + t", "scheme": "l1"}}),
        ("Did you mean", {"problem": {"derivative": "atangana"}}),
        (r"must lie in \(0, 1\]", {"problem": {"derivative": "caputo_fabrizio", "order": 1.5}}),
    ],
)
def test_bad_input(words, given, no_compiling):
    with pytest.raises(jf.InputError, match=words):
        solved(**given)
