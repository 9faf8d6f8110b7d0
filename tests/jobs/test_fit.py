from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats

import jaxfrac as jf

ROOT = Path(__file__).parents[2]
PELTS = jf.read_data(ROOT / "configs" / "lynx_hare.csv", "year")
RATES = {"a": (0.01, 10), "b": (0.001, 1), "g": (0.01, 10), "d": (0.001, 1)}
FREE = RATES | {"y0.hare": (1, 100), "y0.lynx": (0.5, 100)}
CYCLE = jf.Model.from_equations(
    {"hare": "(a - b*lynx)*hare", "lynx": "(d*hare - g)*lynx"}, dict.fromkeys(RATES, 1)
)
LYNX = jf.Problem(CYCLE, (1, 1), t0=1900, dt=0.02, scheme="rk4")
# A straight line, for which every answer has a closed form. `c` does nothing that `k` cannot.
SLOPE = jf.Model.from_equations({"y": "k + c"}, {"k": 1, "c": 0})
LINE = jf.Problem(SLOPE, [1], dt=0.25, scheme="euler")
BOTH = {"k": (0.1, 50), "y0.y": (-20, 50)}
T = np.array([0, 0.31, 0.31, 1.7, 2.05, 3.333, 4, 5.9, 7.1, 8])
Y = np.array([11, 9, 14, 15, 21, 22, 29, 31, 42, 40.0])
DATA = {"t": T, "y": Y}


def listed(by_knob):
    return list(by_knob.values())


@pytest.mark.slow
def test_lynx_and_hare():
    found = jf.fit(LYNX, PELTS, FREE, "log")
    expected = (0.54016, 0.02717, 0.79639, 0.02369, 34.6024, 5.8445)
    assert_allclose(listed(found.values), expected, rtol=2e-6, atol=5e-6)
    errors = (0.05949, 0.00384, 0.08386, 0.00329, 2.9294, 0.4793)
    assert_allclose(listed(found.stderr), errors, rtol=1e-4, atol=5e-6)
    assert found.loss == pytest.approx(2.01866, abs=5e-6) and not found.warnings
    assert found.agreed > found.starts / 2
    run = np.log(jf.solve(found.problem).y[::50] / PELTS.to_dataarray().values.T)
    assert (run**2).sum() == pytest.approx(found.loss)
    squared = jf.fit(LYNX, PELTS, FREE)
    expected = (0.4812, 0.02483, 0.92601, 0.02753, 34.914, 3.862)
    assert_allclose(listed(squared.values), expected, rtol=4e-5, atol=5e-6)
    assert squared.loss == pytest.approx(594.745, abs=5e-4)


@pytest.mark.slow
def test_the_pelts_give_no_evidence_of_a_fractional_order():
    found = jf.fit(
        LYNX.replace(scheme="pece", dt=0.01), PELTS, FREE | {"order": (0.1, 1)}, "log", 16
    )
    assert_allclose([found.values["order"], found.stderr["order"]], (0.9935, 0.0068), atol=5e-5)
    assert found.loss == pytest.approx(1.9776, abs=1e-4)
    assert found.order_1["loss"] == pytest.approx(2.01866, abs=1e-4)
    assert not found.order_1["support"] and "no evidence" in str(found)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:a fit with")
@pytest.mark.parametrize("seed", range(3))
def test_eight_unknowns_are_not_led_to_an_alias(seed):
    orders = {"order.hare": (0.5, 1.3), "order.lynx": (0.5, 1.3)}
    found = jf.fit(LYNX.replace(scheme="pece", dt=0.01), PELTS, FREE | orders, "log", seed=seed)
    assert found.loss < 1.9776 and found.values["a"] < 1 and found.agreed > 3


def test_an_epidemic_seen_in_one_state_agrees_with_scipy():
    def infected(rates):
        def sir(y, t):
            return -rates[0] * y[0] * y[1] / 763, rates[0] * y[0] * y[1] / 763 - rates[1] * y[1]

        return integrate.odeint(sir, (760, 3), days, rtol=1e-12, atol=1e-12)[:, 1]

    days = np.arange(1.0, 15)
    counts = np.random.default_rng(0).poisson(infected((1.7, 0.45)))
    best = optimize.least_squares(
        lambda x: infected(x) - counts, (1.7, 0.45), "3-point", ftol=1e-14
    )
    errors = np.sqrt(np.diagonal(np.linalg.inv(best.jac.T @ best.jac)) * 2 * best.cost / 12)
    equations = {"S": "-beta*S*I/763", "I": "beta*S*I/763 - gamma*I"}
    model = jf.Model.from_equations(equations, {"beta": 1, "gamma": 1})
    p = jf.Problem(model, (760, 3), t0=1, dt=0.02, scheme="rk4")
    found = jf.fit(p, {"t": days, "I": counts}, dict.fromkeys(model.params, (0.01, 10)))
    assert_allclose(listed(found.values), best.x, atol=5e-6)
    assert_allclose(listed(found.stderr), errors, atol=5e-6)
    assert found.loss == pytest.approx(2 * best.cost, abs=0.005)


@pytest.mark.slow
def test_a_line_with_uneven_repeated_and_missing_times():
    frame = pd.DataFrame({"Y": [*Y, np.nan]}, index=pd.Index([*T, 2.5], name="day"))[::-1]
    exact = stats.linregress(T, Y)
    reach = stats.t.ppf(0.975, 8) * exact.stderr
    for kind, tolerance in (("linear", 1e-7), ("profile", 1e-3), ("bootstrap", 0.25 * reach)):
        found = jf.fit(LINE, frame, BOTH, intervals=kind, samples=1000)
        assert_allclose(
            found.intervals["k"], exact.slope + np.array([-reach, reach]), atol=tolerance
        )
    assert_allclose(listed(found.values), (exact.slope, exact.intercept))
    assert_allclose(listed(found.stderr), (exact.stderr, exact.intercept_stderr))
    assert found.correlation[0, 1] == pytest.approx(-T.mean() / np.sqrt((T**2).mean()))
    likelihood = stats.norm.logpdf(Y, exact.intercept + exact.slope * T, (found.loss / 10) ** 0.5)
    assert found.aic == pytest.approx(2 * 3 - 2 * likelihood.sum())
    again = jf.fit(LINE, frame, BOTH, intervals="bootstrap", samples=1000)
    assert again.to_dataset().identical(found.to_dataset())


@pytest.mark.slow
def test_the_other_losses():
    errors = np.linspace(1, 3, 10)
    weighted = jf.fit(LINE, DATA | {"sd": errors}, BOTH, "weighted", errors={"y": "sd"})
    values, covariance = np.polyfit(T, Y, 1, w=1 / errors, cov="unscaled")
    assert_allclose(listed(weighted.values), values)
    assert_allclose(listed(weighted.stderr), np.sqrt(np.diag(covariance)))
    for loss, cost in [
        ("poisson", lambda f: -stats.poisson.logpmf(Y, f).sum()),
        (lambda f, y: jnp.log(jnp.cosh(f - y)), lambda f: np.log(np.cosh(f - Y)).sum()),
    ]:
        best = optimize.minimize(lambda x, c=cost: c(x[0] * T + x[1]), values, tol=1e-12)
        found = jf.fit(LINE, DATA, BOTH, loss)
        assert_allclose(listed(found.values), best.x, rtol=1e-4)
        assert loss != "poisson" or found.aic == pytest.approx(2 * best.fun + 4)


def test_experiments_share_parameters_and_observe_a_formula():
    times = {"low": T, "high": T[:5] + 0.1, "known": T}
    starts = {"low": 2, "high": 30, "known": 7}
    data = {x: {"t": t, "square": (starts[x] + 3 * t) ** 2} for x, t in times.items()}
    free = {"k": (0.1, 50), "y0.y": (0, 50)}
    found = jf.fit(LINE, data, free, observe={"square": "y^2"}, experiments={"known": {"y0.y": 7}})
    assert found.values == pytest.approx({"k": 3, "y0.y[low]": 2, "y0.y[high]": 30})
    assert [p.y0[0] for p in found.problems.values()] == pytest.approx([2, 30, 7])


@pytest.mark.slow
def test_starts_that_blow_up_are_counted():
    p = jf.Problem(jf.Model.from_equations({"y": "k*y^2"}, {"k": 1}), [1], dt=0.01, scheme="rk4")
    found = jf.fit(p, {"t": T, "y": 1 / (1 + T)}, {"k": (-3, 3)})
    assert found.values["k"] == pytest.approx(-1) and 0 < found.dropped < found.starts / 2
    with pytest.raises(jf.InputError, match="all 32 starts blew up"):
        jf.fit(p, DATA, {"k": (5, 6)})


@pytest.mark.slow
def test_warnings(decay):
    with pytest.warns(UserWarning, match="on a bound: k"):
        assert jf.fit(LINE, DATA, BOTH | {"k": (0.1, 2)}).values["k"] == 2
    with pytest.warns(UserWarning, match="do not determine k, c "):
        found = jf.fit(LINE, DATA, BOTH | {"c": (-1, 1)}, intervals="profile")
    assert np.isinf(found.stderr["c"]) and found.intervals["c"] == (-1, 1)
    assert np.isfinite(found.stderr["y0.y"])
    with pytest.warns(UserWarning, match="halving dt moves k"):
        jf.fit(
            jf.Problem(decay, [1], dt=0.25, scheme="euler"),
            {"t": T, "y": np.exp(-T)},
            {"k": (0.1, 3)},
        )


def test_a_fit_saves_loads_and_draws(tmp_path):
    found = jf.fit(LINE, DATA, BOTH)
    for name in ("fit.nc", "fit.csv"):
        jf.save(found, tmp_path / name)
        assert jf.load(tmp_path / name).identical(found.to_dataset())
    assert len(jf.plot(jf.load(tmp_path / "fit.nc")).axes) == 2
    assert pd.read_csv(tmp_path / "fit.csv").value[0] == pytest.approx(found.values["k"])


@pytest.mark.slow
@pytest.mark.parametrize("seeds", [3, 200])
def test_an_order_of_seven_tenths_is_recovered(seeds):
    model = jf.Model.from_equations({"x": "r*x*(1 - x/K)"}, {"r": 0.8, "K": 50})
    truth = {"order": 0.7, "r": 0.8, "K": 50, "y0.x": 4}
    fine = jf.solve(jf.Problem(model, [4], order=0.7, dt=0.001, t_end=30, scheme="trapezoid"))
    t = np.sort(np.random.default_rng(0).uniform(0, 1, 40) ** 2 * 30)
    free = {"order": (0.3, 1), "r": (0.05, 3), "K": (10, 500), "y0.x": (0.5, 20)}
    covered = []
    for seed in range(seeds):
        x = np.interp(t, fine.t, fine["x"]) * np.random.default_rng(seed).lognormal(0, 0.02, 40)
        found = jf.fit(jf.Problem(model, [1], dt=0.02), {"t": t, "x": x}, free, "log", 8, seed)
        assert all(abs(found.values[k] - truth[k]) < 4.5 * found.stderr[k] for k in truth)
        assert found.order_1["support"] and found.stderr["order"] < 0.03
        covered.append([low < truth[k] < high for k, (low, high) in found.intervals.items()])
    print("coverage", np.mean(covered, axis=0))
    assert_allclose(np.mean(covered, axis=0), 0.95, atol=3 * (0.95 * 0.05 / seeds) ** 0.5)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"data": {"t": T, "z": Y}}, '"z" is not a state'),
        ({"data": {"y": Y}}, "no times"),
        ({"data": {"t": T - 1, "y": Y}}, "t = -1, before t0"),
        ({"data": {"t": T, "y": Y - 9}, "loss": "log"}, "y is 0 at t = 0.31, and the log loss"),
        ({"data": {"t": [1], "y": [2]}}, r"more unknowns \(2\) than data"),
        ({"data": {"t": [1, 2], "y": [2, "many"]}}, 'row 2, column "y"'),
        ({"free": {"k": (5, 1)}}, "k has the bounds 5 and 1"),
        ({"free": {"kk": (1, 5)}}, 'Did you mean "k"'),
        ({"free": {"order": (0.5, 1)}}, "takes only order 1"),
        ({"loss": "weighted"}, "needs errors"),
        ({"errors": {"y": 0}}, "no error above zero"),
        ({"loss": lambda fitted, observed: fitted - observed}, "not the residuals"),
        ({"experiments": {"A": {"k": 1}}}, "not an experiment"),
    ],
)
def test_bad_input(no_compiling, changes, message):
    with pytest.raises(jf.InputError, match=message):
        jf.fit(LINE, **{"data": DATA, "free": BOTH} | changes)
