"""Hoang: the printed and the corrected scheme, R0, the bounds and the Lyapunov functions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import jaxfrac as jf

pytestmark = pytest.mark.slow

SET_2 = jf.Problem(jf.models.two_stage, (25, 10), order=0.8, dt=0.1, steps=10, scheme="nsfd")
SET_1 = SET_2.replace(alpha=25, beta=70, F=0.75, delta=1.6, order=0.5, dt=1, steps=30)
PRINTED = jf.schemes.get("nsfd", correction="none")
GL = jf.schemes.get("grunwald_letnikov", correction="asymptotic")
STARTS = {"y0.x": [0, 1, 25, 150], "y0.y": [0.01, 5, 14]}
BOUNDS = "y <= alpha/(mu + F) and x <= delta*alpha/(mu*(mu + F))"


def r0(p):
    return p["delta"] / (p["mu"] + p["F"]) - p["mu"] * p["beta"] / p["alpha"]


def test_r0_and_the_stable_equilibria():
    assert_allclose([r0(SET_1.params), r0(SET_2.params)], (-1.207742, 3.228571), atol=5e-7)
    for problem, expected in ((SET_1, (0, 0)), (SET_2, (55.714286, 5.864662))):
        stable = [e.y for e in jf.equilibria(problem, box=(0, 1e4)) if e.stable]
        assert_allclose(stable, [expected], atol=5e-7)
    random = np.random.default_rng(0)
    knobs = {name: value * random.uniform(0.4, 2, 300) for name, value in SET_2.params.items()}
    origin = jf.stability(SET_2, members=knobs, near=(0, 0))
    assert (origin.stable == (r0(knobs) < 1)).all() and 30 < origin.stable.sum() < 270


def test_the_printed_scheme_does_not_converge():
    for steps, printed, corrected in [
        (10, (28.815083, 3.883207), (48.842574, 6.539982)),
        (1000, (12.682536, 1.803979), (50.135951, 6.596373)),
    ]:
        p = SET_2.replace(dt=1 / steps, steps=steps)
        assert_allclose(jf.solve(p.replace(scheme=PRINTED)).y[-1], printed, atol=5e-7)
        assert_allclose(jf.solve(p).y[-1], corrected, atol=5e-7)
    fine = SET_2.replace(dt=1e-5, steps=100_000, scheme="pece")
    assert_allclose(jf.solve(fine).y[-1], (50.14938, 6.59694), atol=2e-5)


def test_figures_1_to_5():
    expected = [(16.025792, 1.720843), (20.646396, -2.306522), (-21215.391926, 9958.127736)]
    assert_allclose(np.array(jf.solve(SET_1.replace(scheme=GL)).y)[[1, 3, 30]], expected, atol=1e-6)
    assert_allclose(jf.solve(SET_1.replace(scheme=PRINTED)).y[-1], (0.224704, 0.087058), atol=5e-7)
    assert_allclose(jf.solve(SET_1).y[-1], (4.502696, 1.635276), atol=5e-7)


def test_lemma_8_holds_far_below_the_critical_step():
    promised = (0.5 / (25 + 0.8)) ** 2
    assert promised == pytest.approx(3.756e-4, abs=5e-8)
    p = SET_1.replace(scheme=GL, steps=2000)
    holds = jf.check(p, {"dt": [promised, 1], **STARTS}, positive=True).holds
    assert holds[0].all() and not holds[1].any()
    assert jf.critical_step(p, near=(0, 0)) == pytest.approx(0.43893, abs=5e-6)


@pytest.mark.parametrize("split", ["31", "33", "34"])
def test_theorem_11_positive_and_bounded_at_every_step_size(split):
    p = SET_2.replace(scheme=jf.schemes.get("nsfd", split=split), steps=300)
    sweep = {"dt": np.geomspace(1e-3, 1e4, 8), "order": [0.3, 0.99], "delta": [9, 20], **STARTS}
    holds = jf.check(p, sweep, positive=True, region=BOUNDS).holds
    assert holds.sel(claim="positive").all()
    # The paper leaves the bounds open for (33). It does not keep them.
    assert holds.sel(claim="region").all() == (split != "33")


def test_global_attraction():
    for problem, limit in ((SET_1, (0, 0)), (SET_2, (55.714286, 5.864662))):
        ends = jf.ensemble(problem.replace(order=0.9, dt=50, steps=4000), STARTS, save="final")
        assert abs(ends.x - limit[0]).max() < 0.05 and abs(ends.y - limit[1]).max() < 0.005


def test_the_lyapunov_functions():
    # τ makes the determinant of the quadratic form (26) largest at x = 0, where r1 = r2.
    slope = 20 * 80 / (80 * (80 + 390 / 7))
    tau = brentq(lambda tau: 1.4 * (slope + 0.8) - 9 * (9 * tau + slope) / 2, 0, 1)
    assert tau == pytest.approx(0.0163743, abs=5e-8)
    sweep = {"order": [0.5, 0.8, 0.99], **STARTS}
    for problem, function in (
        (SET_1, "(x + y)^2/2 + 10*y^2/2"),
        (SET_2, f"{tau}*(x - 390/7)^2/2 + (y - 780/133)^2/2"),
    ):
        p = problem.replace(dt=0.01, steps=2000, scheme="l1")
        assert jf.check(p, sweep, lyapunov_function=function).holds.all()
