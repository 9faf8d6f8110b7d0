"""R0 with delayed outflows, and in closed populations whose states have unequal orders."""

import numpy as np
import pytest
from marks import quick_only
from numpy.testing import assert_allclose

import jaxfrac as jf

slow = pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("error")
RATES = {"b": 0.7, "m": 0.05, "tau": 3}
HOSTS = {"S": "m*(1 - S) - b*S*I"}
NOW, THEN = "b*S*I", "b*S(t - tau)*I(t - tau)"
SURVIVORS = f"exp(-m*tau)*{THEN}"
FIXED_PERIOD = HOSTS | {"I": f"{NOW} - {SURVIVORS} - m*I"}
NO_DEATHS = {"S": f"-{NOW}", "I": f"{NOW} - {THEN}", "R": THEN}


def epidemic(equations, order=0.85):
    y0 = [{"S": 0.98, "I": 0.02}.get(state, 0) for state in equations]
    return jf.Problem(jf.Model.from_equations(equations, RATES), y0, order=order, dt=0.05)


def time_infectious(m, tau):
    return (1 - np.exp(-m * tau)) / m


# A problem, its infected states, its new infections, and R0 from the life of one case.
CASES = {
    "a fixed infectious period": (
        epidemic(FIXED_PERIOD), ["I"], {"I": NOW}, lambda b, m, tau: b * time_infectious(m, tau)
    ),
    "no deaths": (epidemic(NO_DEATHS, 1), ["I"], {"I": NOW}, lambda b, m, tau: b * tau),
    "a fixed latent period": (
        epidemic(HOSTS | {"E": f"{NOW} - {SURVIVORS} - m*E", "I": f"{SURVIVORS} - I"}),
        ["E", "I"], {"E": NOW}, lambda b, m, tau: b * np.exp(-m * tau),
    ),
    "a removal that lags": (
        epidemic(HOSTS | {"I": f"{NOW} - 0.1*I(t - tau) - m*I"}),
        ["I"], {"I": NOW}, lambda b, m, tau: b / (0.1 + m),
    ),
    "a vector": (
        epidemic({
            "S": "m*(1 - S) - b*S*V",
            "I": "b*S*V - exp(-m*tau)*b*S(t - tau)*V(t - tau) - m*I",
            "V": "2*(1 - V)*I - V",
        }),
        ["I", "V"], {"I": "b*S*V", "V": "2*(1 - V)*I"},
        lambda b, m, tau: np.sqrt(2 * b * time_infectious(m, tau)),
    ),
}  # fmt: skip


@pytest.mark.parametrize("name", quick_only(CASES))
def test_r0_counts_the_infections_of_one_case(name):
    problem, infected, new, formula = CASES[name]
    found = jf.reproduction_number(problem, infected=infected, new=new)
    assert found.R0.item() == pytest.approx(formula(**RATES), rel=1e-10)
    for rate, value in RATES.items():
        low, high = (formula(**RATES | {rate: value * np.exp(x)}) for x in (-1e-5, 1e-5))
        elasticity = found.elasticity.sel(parameter=rate).item()
        assert elasticity == pytest.approx(np.log(high / low) / 2e-5, abs=1e-7)


@slow
def test_a_fixed_period_has_its_threshold_where_the_healthy_state_loses_stability():
    problem, sweep = epidemic(FIXED_PERIOD), {"b": np.linspace(0.3, 0.42, 13)}
    r0 = jf.reproduction_number(problem, sweep, infected=["I"], new={"I": NOW}).R0
    healthy = jf.stability(problem, sweep, near=(1, 0))
    assert r0.min() < 1 < r0.max() and (healthy.I == 0).all()
    assert ((r0 < 1) == healthy.stable).all()


@slow
@pytest.mark.parametrize(
    ("equations", "message"),
    [
        (HOSTS | {"I": f"{NOW} - {THEN} - m*I"}, "factor for survival"),
        (HOSTS | {"I": f"{NOW} - I(t - tau) - m*I"}, "growing amplitude"),
        (NO_DEATHS, "order 1 alone"),
    ],
)
def test_a_delayed_outflow_without_a_threshold_is_refused(equations, message):
    with pytest.raises(jf.InputError, match=message):
        jf.reproduction_number(epidemic(equations), infected=["I"], new={"I": NOW})


SHIELDING = jf.Model.from_equations(
    {"S": "2*P - S - b*S*I + I", "P": "S - 2*P", "I": "b*S*I - I"}, {"b": 3}
)
SPLIT = {"infected": ["I"], "new": {"I": "b*S*I"}}


@slow
def test_a_closed_population_is_taken_where_its_run_ends():
    """The state of the lesser order returns to its start, and S = 2P gives the other."""
    problem = jf.Problem(SHIELDING, (0.9, 0.1, 0), order=0.7, dt=0.1, steps=200_000)
    sweep = {"order.P": [0.3, 0.7, 1]}
    found = jf.reproduction_number(problem, sweep, **SPLIT)
    assert_allclose(found.R0, 3 * np.array([0.2, 2 / 3, 0.9]), rtol=1e-9)
    ends = jf.ensemble(problem.replace(scheme="l1"), sweep, save="final")
    assert_allclose(found.disease_free.sel(state="S"), ends.S, atol=0.02)


@slow
def test_infected_of_the_least_order_are_shared_out_or_never_cleared():
    problem = jf.Problem(SHIELDING, (0.7, 0.1, 0.2), order=(0.6, 0.9, 0.6), dt=0.1)
    assert jf.reproduction_number(problem, **SPLIT).R0.item() == pytest.approx(3 * 0.9)
    with pytest.raises(jf.InputError, match="orders are unequal"):
        jf.reproduction_number(problem.replace(order=(0.9, 0.9, 0.6)), **SPLIT)
