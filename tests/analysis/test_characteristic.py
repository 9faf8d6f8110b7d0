"""Stability with unequal orders and with delays."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxfrac as jf

slow = pytest.mark.slow
typed = jf.Model.from_equations
LAGGING = typed({"y": "-a*y - b*y(t - tau)"}, {"a": 0, "b": 1, "tau": 1})
BESIDE = np.array([1 - 1e-6, 1 + 1e-6])


def swing(problem, state):
    """Return how the distance from rest grows from the second quarter of a run to the last."""
    quarters = np.array_split(np.asarray(jf.solve(problem)[state]), 4)
    return np.ptp(quarters[3]) / np.ptp(quarters[1])


def limit(problem, power):
    """Return where a run ends, less a tail that falls as t^−power."""
    y = np.asarray(jf.solve(problem).y)
    return y[-1] + (y[-1] - y[len(y) // 2]) / (2**power - 1)


@pytest.mark.parametrize(
    "order, a, b, critical",
    [(0.8, 0, 1, 1.884955592), (0.9, 1, 2, 1.347574685), (1, 0, 1e-7, 1e7 * np.pi / 2)],
)
def test_critical_delays(order, a, b, critical):
    problem = jf.Problem(LAGGING, [1], order=order, dt=critical / 50, params={"a": a, "b": b})
    delays = critical * np.array([0, BESIDE[0], 1, BESIDE[1], 30])
    found = jf.stability(problem, {"tau": delays})
    assert found.stable.values.tolist() == [True, True, False, False, False]
    assert found.marginal.values.tolist() == [False, False, True, False, False]
    assert found.critical_order.isnull().all() and "scheme_stable" not in found


def test_the_brusselator_at_unequal_orders():
    problem = jf.Problem(jf.models.brusselator, (1, 2.5), order=(0.9, 0.7), dt=0.02)
    found = jf.stability(problem, {"b": 2.571639702 * BESIDE}, near=(1, 2.5))
    assert found.stable.values.tolist() == [True, False]
    (point,) = result = jf.equilibria(problem.replace(b=2.5))
    assert (point.stability, point.kind, point.scheme_stability) == ("stable", "focus", None)
    assert "do not decide" in jf.plot(result).axes[0].get_title()


@slow
def test_verdicts_agree_with_runs_on_either_side():
    lagging = jf.Problem(LAGGING, [1], order=0.9, dt=0.01, t_end=200, params={"a": 1, "b": 2})
    unequal = jf.Problem(jf.models.brusselator, (1.0001, 2.57), order=(0.9, 0.7), dt=0.005)
    both = typed({"x": "-x + y(t - tau)", "y": "-3*x - 0.1*y"}, {"tau": 1})
    both = jf.Problem(both, (1, 0), order=(0.7, 1.2), dt=0.005, t_end=200)
    for problem, knob, values in [
        (lagging, "tau", np.linspace(1, 2, 101)),
        (unequal.replace(t_end=100), "b", np.linspace(2, 3, 101)),
        (both, "tau", np.linspace(0, 1, 101)),
    ]:
        last = int(jf.stability(problem, {knob: values}).stable.sum()) - 1
        state = problem.model.states[0]
        assert swing(problem.replace({knob: values[last - 1]}), state) < 0.8
        assert swing(problem.replace({knob: values[last + 2]}), state) > 1.25


@slow
@pytest.mark.parametrize("spread", [0, 7])
def test_random_systems_against_polynomials(spread):
    """With orders in tenths, the roots are those of a polynomial in s^0.1."""
    random, tenths, names = np.random.default_rng(1), (9, 4, 13, 7), "wxyz"
    matrices = random.normal(size=(400, 4, 4)) - 1.2 * np.eye(4)
    units = 10.0 ** (spread * np.array([1, 0, -1, 0.5]))
    scaled = matrices * units[:, None] / units
    members = {x + y: scaled[:, i, j] for i, x in enumerate(names) for j, y in enumerate(names)}
    equations = {x: " + ".join(f"{x}{y}*{y}" for y in names) for x in names}
    model = typed(equations, {name: values[0] for name, values in members.items()})
    problem = jf.Problem(model, units, order=np.array(tenths) / 10, dt=1)
    chain, ends = np.tile(np.eye(sum(tenths), k=1), (400, 1, 1)), np.cumsum(tenths)
    chain[:, ends - 1] = 0
    chain[:, ends[:, None] - 1, ends - tenths] = matrices
    expected = np.abs(np.angle(np.linalg.eigvals(chain))).min(axis=1) > np.pi / 20
    found = jf.stability(problem, members=members, near=[0] * 4)
    assert 50 < expected.sum() < 350 and (found.stable == expected).all()


@slow
def test_a_fast_state_beside_a_long_delay():
    model = typed({"x": "-1e6*(x - y)", "y": "-b*x(t - 1000) - 1e-9*y"}, {"b": 1e-3})
    problem = jf.Problem(model, (1, 1), dt=1)
    found = jf.stability(problem, {"b": np.pi / 2000 * np.array([0.999, 1.001])})
    assert found.stable.values.tolist() == [True, False]


@slow
def test_a_verdict_out_of_reach_is_undecided():
    problem = jf.Problem(LAGGING, [1], dt=1, params={"a": 1e4, "b": 0.99e4, "tau": 1e4})
    with pytest.warns(UserWarning, match="undecided"):
        assert jf.equilibria(problem)[0].stability == "marginal"


@slow
def test_a_root_at_zero_hides_no_other():
    model = typed({"x": "-x^3", "y": "-b*y(t - 1)"}, {"b": 1})
    problem = jf.Problem(model, (1, 1), order=(0.6, 1), dt=0.1)
    found = jf.stability(problem, {"b": [-1, 1, 2]}, near=(0, 0))
    assert found.marginal.values.tolist() == [False, True, False] and not found.stable.any()


@slow
def test_a_map_with_a_delay():
    model = typed({"x": "r*x*(1 - x(t - k))"}, {"r": 2, "k": 1})
    problem = jf.Problem(model, [0.4], scheme="map")
    for lag in (0, 1, 5):  # Levin and May, 1976
        critical = 1 + 2 * np.cos(lag * np.pi / (2 * lag + 1))
        found = jf.stability(problem.replace(k=lag), {"r": critical * BESIDE}, near=[0.5])
        assert found.stable.values.tolist() == [True, False]


@slow
def test_a_total_with_a_delay_in_it():
    sirs = {"S": "R(t - tau) - 4*S*I/1e6", "I": "4*S*I/1e6 - I", "R": "I - R(t - tau)"}
    problem = jf.Problem(typed(sirs, {"tau": 1}), (250001, 374999, 375e3), dt=0.01, t_end=300)
    problem = problem.replace(order=0.9)
    values = np.linspace(0, 4, 41)
    found = jf.stability(problem, {"tau": values})
    assert_allclose(found.I, 37.5e4)
    last = int(found.stable.sum()) - 1
    assert swing(problem.replace(tau=values[last - 1]), "I") < 0.8
    assert swing(problem.replace(tau=values[last + 2]), "I") > 1.25


@slow
@pytest.mark.parametrize(
    "order, past", [(1, None), (1, {"I": "10*exp(t)"}), (0.5, None), ((1, 1, 0.5), None)]
)
def test_a_total_that_the_past_holds(order, past):
    """Immunity lasts for tau exactly, so at rest nothing in f says how many are immune."""
    sirs = {"S": "I(t - tau) - 2*S*I/100", "I": "2*S*I/100 - I", "R": "I - I(t - tau)"}
    model = typed(sirs, {"tau": 0.5})
    problem = jf.Problem(model, (70, 10, 20), order=order, past=past, dt=0.02, t_end=8000)
    (endemic,) = (x for x in jf.equilibria(problem) if x["I"] > 0)
    assert endemic.stable
    assert_allclose(endemic.y, limit(problem, 0.5), atol=0.01)


@slow
def test_unequal_orders_keep_a_total_in_its_states_of_the_least_order():
    model = typed({"A": "B - 2*A", "B": "2*A - 2*B + C", "C": "B - C"})
    problem = jf.Problem(model, (5, 1, 3), order=(1, 0.3, 0.3), dt=0.01, t_end=1e4, scheme="l1")
    (point,) = jf.equilibria(problem)
    assert point.stable
    assert_allclose(point.y, (1, 2, 2))
    assert_allclose(limit(problem, 0.3), point.y, atol=0.01)


@slow
def test_a_total_only_at_rest_is_refused():
    problem = jf.Problem(typed({"x": "x*(x(t - 1) - x)"}), [1], dt=0.1)
    with pytest.raises(jf.InputError, match="leave x open"):
        jf.equilibria(problem)
