"""Implicit schemes where f jumps, so that the equation of a step may have no solution."""

import jax
import numpy as np
import pytest
from marks import quick_only
from numpy.testing import assert_allclose

import jaxfrac as jf

typed = jf.Model.from_equations


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["trapezoid", "l1"])
def test_a_refractory_clock_runs_down_and_rests(scheme):
    spike = {"when": "v >= 1", "set": {"v": 0, "clock": 0.3}}
    model = typed({"v": "(clock <= 0)*(3 - v)", "clock": "-(clock > 0)"}, events=[spike])
    run = jf.solve(jf.Problem(model, [0, 0], dt=0.0013, t_end=5, scheme=scheme))
    assert_allclose(run.events[0], np.arange(1, 8) * (np.log(1.5) + 0.3) - 0.3, atol=0.02)


@pytest.mark.parametrize("scheme", quick_only(["trapezoid", "l1", "centroid"], "l1"))
def test_a_fractional_state_slides_along_a_switch_beside_a_stiff_one(scheme):
    model = typed({"x": "-sign(x)", "y": "-1000*(y - 1)"})
    problem = jf.Problem(model, [1, 1], order=0.8, dt=0.002, t_end=2, scheme=scheme)
    run = jf.solve(problem)
    falling = 1 - np.asarray(run.t) ** 0.8 / 0.9313837709802427  # Γ(1.8)
    assert_allclose(run["x"], np.maximum(falling, 0), atol=4 * 0.002**0.8)  # the chatter
    assert_allclose(run["y"], 1)


@pytest.mark.slow
def test_a_blow_up_beside_a_switch_still_fails():
    model = typed({"y": "y^2 + (y > 2)"})
    run = jf.solve(jf.Problem(model, [1], dt=0.01, t_end=2, scheme="trapezoid"))
    assert run.status == jf.Status.NEWTON_FAILED


@pytest.mark.slow
def test_a_gradient_passes_a_switch_on_which_a_state_comes_to_rest():
    model = typed({"clock": "-(clock > 0)", "y": "-k*y"}, {"k": 1})
    problem = jf.Problem(model, [0.3, 1], dt=0.0013, steps=770, scheme="trapezoid")
    slope = jax.grad(lambda k: jf.solve(problem.replace(k=k)).y[-1, 1])(1.0)
    assert slope == pytest.approx(-1.001 * np.exp(-1.001), rel=1e-5)
