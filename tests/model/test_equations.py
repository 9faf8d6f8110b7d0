import math
import pickle

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from marks import quick_only

import jaxfrac as jf
from jaxfrac.language.expressions import Expression

VALUES = {"x": 2.0, "y": 3.0, "t": 0.5, "lambda": 5.0, "beta": 7.0, "E": 11.0, "I": 13.0}
VALUES |= {"μ": 17.0, "ϕ": 19.0, "φ": 23.0, "gamma": 29.0}


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("2*x^2 - -y", 11),
        ("-x^2", -4),
        ("2^3^2", 512),
        ("x^-1 + x² + x⁻¹", 5),
        ("lambda*beta − E·I + gamma", -79),
        ("µ + ϕ/φ", 17 + 19 / 23),
        ("sin(pi*t) + e^x + ln(y) + Gamma(5)", 25 + math.exp(2) + math.log(3)),
        ("where(t <= 1 and not x > y, 8, 0)", 8),
        ("(1 < x < 3) + (x ≥ 2) - (y == 2)", 2),
        ("max(x, y, 1) + min(x, y) + y % x", 6),
        (" 1e-1 +\n .5*010 ", 5.1),
        ("1/0", math.inf),
        ("9^9^9^9", math.inf),
        (4, 4),
        pytest.param("+".join(["x"] * 900), 1800, id="long sum"),
    ],
)
def test_reads_what_people_type(text, value):
    expression = pickle.loads(pickle.dumps(Expression(text, VALUES)))
    assert float(expression(VALUES)) == pytest.approx(value)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("2x", '"2*x"'),
        ("x y", '"x*y"'),
        ("xy", '"x*y"'),
        ("(x + 1)(y + 1)", '")*("'),
        ("beta(1 - x)", '"beta*(...)"'),
        ("gamma(1 - x)", "ambiguous"),
        ("lamda*x", 'Did you mean "lambda"'),
        ("β*x", 'Did you mean "beta"'),
        ("e*x", '"e" is not a state or a parameter'),
        ("sinn(x)", 'Did you mean "sin"'),
        ("sin(x, y)", "takes 1 argument"),
        ("0,5*x", "decimals with a point"),
        ("x = y", "right-hand side alone"),
        ("np.exp(x)", "without a prefix"),
        ("x if t else y", "where(condition"),
        ("(x + 1", "brackets do not match"),
        ("x +", "lacks its operand"),
        ("__import__('os')", "not arithmetic"),
        ("x[0]", "round brackets"),
        ("sin(*x)", "not arithmetic"),
        ("", "must be text"),
        pytest.param("(" * 500 + "x" + ")" * 500, "nest", id="deep brackets"),
        pytest.param("-" * 500 + "x", "nest", id="many signs"),
    ],
)
def test_refuses_with_the_cause(text, message):
    with pytest.raises(jf.InputError) as error:
        Expression(text, VALUES)
    assert message in str(error.value)


def test_the_branch_not_taken_stays_out_of_the_gradient():
    expression = Expression("where(x > 0, sqrt(x), -x)", ["x"])
    assert jax.grad(lambda x: expression({"x": x}))(-1.0) == -1


PIECES = [*"xy12.e+-*/^%(),<>= ²−_'[", "sin", "where", "max", "and", "not", "lambda", "**", "=="]


@settings(max_examples=400)
@given(st.lists(st.sampled_from(PIECES), max_size=10).map("".join) | st.text(max_size=10))
def test_any_text_gives_a_number_or_an_input_error(text):
    try:
        expression = Expression(text, ["x", "y"])
    except jf.InputError as error:
        assert str(error)
    else:
        assert jax.eval_shape(expression, {"x": 1.0, "y": 2.0}).shape == ()


@pytest.mark.parametrize("scheme", quick_only(["pece", "piecewise_constant"], "piecewise_constant"))
@pytest.mark.slow
def test_a_large_model_is_evaluated_by_the_forms_of_its_equations(scheme, monkeypatch):
    forms = (
        "{r:.3f}*u{i}*(1 - u{i}²) + k*(u{j} - u{i})*cos(pi*t)",
        "where(u{j} > 0.5, sqrt(u{j} - 0.5), -u{i}) - c{p}*e^(-u{i})/order",
        "-{mixed}*(u{i} - 2)^{power}/9",
        "0.1",
    )
    random = np.random.default_rng(0)
    equations = {
        f"u{i}": forms[random.integers(4)].format(
            i=i, j=7 * i % 40, r=i / 40, p=i % 2, power=2 + i % 2, mixed=["k", "u3", 2, "t"][i % 4]
        )
        for i in range(40)
    }

    def run_and_slope():
        jax.clear_caches()
        model = jf.Model.from_equations(equations, {"k": 0.3, "c0": 0.1, "c1": 0.2})
        start, orders = np.linspace(0.1, 0.9, 40), np.linspace(0.6, 1, 40)
        problem = jf.Problem(model, start, order=orders, dt=0.05, steps=9, scheme=scheme)
        return jax.jvp(lambda k: jf.solve(problem.replace(k=k)).y, (0.3,), (1.0,))

    together = run_and_slope()
    monkeypatch.setattr("jaxfrac.model.typed._MOST_ONE_BY_ONE", 40)
    assert np.isfinite(together).all()
    np.testing.assert_allclose(together, run_and_slope(), rtol=1e-12, atol=1e-14)
