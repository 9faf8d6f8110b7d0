"""Derivatives of a run to a tolerance."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxfrac as jf


def typed(equations, y0, order, params, **more):
    model = jf.Model.from_equations(equations, params)
    return jf.Problem(model, y0, order=order, tolerance=1e-9, **more)


def assert_gradient(problem, knobs, times, atol=1e-6):
    def total(x, tolerance=1e-9):
        moved = problem.replace(dict(zip(knobs, x, strict=True)), tolerance=tolerance)
        return jf.solve(moved, times=times).y.sum()

    x = np.array([(problem.knobs | {"t0": problem.t0})[knob] for knob in knobs], float)
    steps = 1e-5 * np.eye(len(x))
    slopes = [(total(x + step, 1e-13) - total(x - step, 1e-13)) / 2e-5 for step in steps]
    assert_allclose(jax.grad(total)(x), slopes, rtol=0, atol=atol)


@pytest.mark.slow
def test_every_knob_with_mixed_orders_and_at_order_1():
    equations = {"x": "1 - (b + 1)*x + x^2*y", "y": "b*x - x^2*y"}
    problem = typed(equations, (1.2, 2.8), (1.3, 1), {"b": 3}, dy0=(1, 0))
    assert_gradient(problem, ["b", "order.x", "order.y", "y0.x", "dy0.x", "t0"], [1, 5])


@pytest.mark.slow
def test_the_slope_in_the_order_is_smooth_through_1():
    problem = typed({"y": "-y"}, [1], 1, {})
    slope = jax.jit(jax.grad(lambda x: jf.solve(problem.replace(order=x), times=[2]).y[0, 0]))
    for order in (1 - 1e-16, 1, 1 + 1e-12, 1 - 1e-8, 0.98, 1.021):
        ends = [jf.mittag_leffler(-(2**x), x) for x in (order - 1e-4, order + 1e-4)]
        assert_allclose(slope(float(order)), np.diff(ends) / 2e-4, rtol=1e-7)


@pytest.mark.slow
def test_a_state_at_rest_has_no_error_to_choose_the_steps():
    problem = typed({"x": "y", "y": "-x"}, (0, 0), 1, {})
    slope = jax.grad(lambda x: jf.solve(problem.replace({"y0.x": x}), times=[50])["x"][0])(0.0)
    assert_allclose(slope, np.cos(50), rtol=1e-7)


@pytest.mark.slow
def test_switches_in_time_of_which_two_coincide():
    params = {"A": 2, "a": 1, "b": 1, "T": 1.3, "w": 0.2}
    problem = typed({"y": "A*(t > a) - (t > b) + (mod(t, T) < w) - y"}, [1], 0.6, params)
    assert_gradient(problem, [*params, "order"], [2, 3.3])


@pytest.mark.slow
def test_a_threshold():
    problem = typed({"y": "where(y < c, 1, 3) - y/9"}, [0], 0.7, {"c": 1})
    assert_gradient(problem, ["c", "order", "y0.y"], [0.5, 3.3])
    with pytest.raises(jf.InputError, match="first derivatives only"):
        jax.hessian(lambda c: jf.solve(problem.replace(c=c), times=[2]).y.sum())(1.0)


@pytest.mark.slow
def test_a_member_that_blows_up_leaves_a_shared_gradient_alone():
    problem = typed({"y": "k*y^2"}, [1], 1, {"k": 1})

    def total(k):
        def end(y0):
            return jf.solve(problem.replace(k=k, y0=[y0]), times=[1]).y[0, 0]

        ends = jax.vmap(end)(jnp.array([0.5, 3.0]))
        return jnp.where(jnp.isfinite(ends), ends, 0).sum()

    assert_allclose(jax.jit(jax.value_and_grad(total))(1.0), [1, 1], rtol=1e-8)  # 1/(2 − k)


@pytest.mark.slow
def test_second_derivatives_times_and_a_closure():
    def end(k, t):
        model = jf.Model(lambda t, y, p: -k * y, ["y"])
        return jf.solve(jf.Problem(model, [1], tolerance=1e-10), times=[t]).y[0, 0]

    assert_allclose(jax.jvp(end, (2.0, 1.5), (1.0, 1.0))[1], -3.5 * np.exp(-3), rtol=1e-8)
    assert_allclose(jax.hessian(end)(2.0, 1.5), 2.25 * np.exp(-3), rtol=1e-7)
