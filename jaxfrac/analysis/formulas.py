"""Formulas that a job evaluates along a run: conditions, sections and observations."""

from collections.abc import Mapping
from typing import Any

import jax
from jax import Array

from jaxfrac.equations import Expression
from jaxfrac.errors import InputError
from jaxfrac.problem import Problem
from jaxfrac.splits import Formula
from jaxfrac.typed import values_by_name


def read_formula(problem: Problem, given: Any, condition: bool = False) -> Formula:
    """Return text or a function of (t, y, p) that gives one number, or with `condition` a truth.

    Text may use the states, the parameters, `t`, `order`, `dt`, and `x_0` for the start of x.
    """
    if callable(given):
        params = problem._system(1).params
        shape = jax.eval_shape(lambda t, y: given(t, y, params), problem.t0, problem.y0)
        if condition and getattr(shape, "dtype", None) != bool:  # noqa: E721 (a dtype)
            raise InputError("the function must return a comparison, as y[0] <= 1.")
        if not condition and getattr(shape, "size", None) != 1:
            raise InputError("the function must return one number.")
        return given
    formula = Expression(given, [*problem.model.states, *problem.params, "t", *_extras(problem)])
    if condition and not set(formula.text) & set("<>=≤≥≠"):
        raise InputError(f'"{given}" is not a condition. Write it as "{given} <= 1", say.')
    return formula


def _extras(problem: Problem) -> Mapping[str, Any]:
    starts = {f"{state}_0": problem.y0[i] for i, state in enumerate(problem.model.states)}
    return starts | {"order": problem.order[0], "dt": problem.dt}


def along(problem: Problem, formula: Formula, steps: Array, ys: Array) -> Array:
    """Return the formula's values (step, value) where the run has the values `ys` at `steps`."""
    system = problem._system(1)

    def at(t: Array, y: Array) -> Any:
        if isinstance(formula, Expression):
            values = values_by_name(t, y, system.params, problem.model.states)
            return formula({**_extras(problem), **values})
        return formula(t, y, system.params)

    return jax.vmap(at)(system.time(steps), ys).reshape(len(ys), -1)
