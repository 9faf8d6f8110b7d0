"""Derivatives where a slope is infinite, or only reverse mode is defined."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from marks import quick_only
from numpy.testing import assert_allclose

import jaxfrac as jf

STEEP = "1 - k*(sqrt(x) + cbrt(x) + x^n + pow(2*x, n) + sqrt(max(x - 5, 0)) + acos(1 - x/9))"


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.grad])
@pytest.mark.parametrize("scheme", quick_only(["euler", "pece", "l1", "nsfd"], "euler"))
def test_a_state_that_starts_at_zero(scheme, mode):
    model = jf.Model.from_equations({"x": STEEP}, {"k": 0.05, "n": 0.6})
    p = jf.Problem(model, [0], dt=0.1, steps=10, scheme=scheme)

    def end(knobs):
        return jf.solve(p.replace(k=knobs[0], n=knobs[1])).y[-1, 0]

    at = np.array([0.05, 0.6])
    differences = [(end(at + h) - end(at - h)) / 2e-6 for h in 1e-6 * np.eye(2)]
    assert_allclose(mode(end)(at), differences, rtol=1e-6)


@pytest.mark.slow
def test_an_exponent_survives_a_steep_start_but_not_a_steep_rest():
    tank = jf.Model(lambda t, y, p: p["q"] - jnp.sqrt(y), ["h"], {"q": 1})
    p = jf.Problem(tank, [0], dt=0.05, scheme="rk4")
    found = jf.lyapunov(p, {"q": [1, 0]}, transient=1000, steps=200)
    assert found.ok.values.tolist() == [True, False]
    assert found.exponent[0, 0] == pytest.approx(-0.5, rel=1e-6)


@jax.custom_vjp
def square(x):
    return x * x


square.defvjp(lambda x: (x * x, x), lambda x, cotangent: (2 * x * cotangent,))


def test_a_model_with_a_custom_vjp():
    model = jf.Model(lambda t, y, p: p["k"] - square(y), ["x"], {"k": 4})
    p = jf.Problem(model, [1], dt=0.05, t_end=9, scheme="rk4")
    assert jax.grad(lambda k: jf.solve(p.replace(k=k)).y[-1, 0])(4.0) == pytest.approx(0.25)
    assert jf.lyapunov(p, transient=200, steps=100).exponent.item() == pytest.approx(-4, rel=1e-4)
    assert [e.eigenvalues[0] for e in jf.equilibria(p)] == pytest.approx([4, -4])
