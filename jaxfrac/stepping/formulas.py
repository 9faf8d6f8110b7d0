"""Formulas that are evaluated along a run: conditions, sections and observations."""

from collections.abc import Callable
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
from jax import Array

from jaxfrac.inputs.errors import InputError
from jaxfrac.inputs.shapes import Function, Scalar, States
from jaxfrac.model import Params
from jaxfrac.model.derivatives import with_forward_mode
from jaxfrac.model.equations import Expression
from jaxfrac.model.traces import digest
from jaxfrac.model.typed import values_by_name
from jaxfrac.problem import Problem, system_of


@dataclass(frozen=True)
class Coded:
    """A Python function of (t, y, p), which equals any that computed the same when it was read."""

    digest: str
    function: Function = field(compare=False)


Formula = Expression | Coded


def read_formula(problem: Problem, given: object, condition: bool = False) -> Formula:
    """Return text or a function of (t, y, p) that gives one number, or with `condition` a truth.

    Text may use the states, the parameters, `t`, `order`, `dt`, and `x_0` for the start of x.
    """
    if not callable(given):
        states = problem.model.states
        names = [*states, *problem.params, "t", *(f"{x}_0" for x in states), "order", "dt"]
        formula = Expression(given, names)
        if condition and not set(formula.text) & set("<>=≤≥≠"):
            raise InputError(f'"{given}" is not a condition. Write it as "{given} <= 1", say.')
        return formula

    def function(t: Scalar, y: States, params: dict[str, Array], order: States) -> Array:
        return _called(given, t, y, Params(params, order))

    args = problem.t0, problem.y0, dict(problem.params), problem.order
    shape = jax.eval_shape(function, *args)
    if condition and getattr(shape, "dtype", None) != bool:  # noqa: E721 (a dtype)
        raise InputError("the function must return a comparison, as y[0] <= 1.")
    if not condition and getattr(shape, "size", None) != 1:
        raise InputError("the function must return one number.")
    return Coded(digest(function, *args), given)


def _called(function: Function, t: Scalar, y: States, params: Params) -> Array:
    return with_forward_mode(lambda t, y: jnp.asarray(function(t, y, params)))(t, y)


def bound(problem: Problem, formula: Formula) -> Callable[[Scalar, States], Array]:
    """Return the formula as a function of (t, y). A condition may give several truths."""
    params, states = system_of(problem, 1).params, problem.model.states

    def at(t: Scalar, y: States) -> Array:
        if isinstance(formula, Coded):
            return jnp.ravel(_called(formula.function, t, y, params))
        known = {f"{x}_0": problem.y0[i] for i, x in enumerate(states) if f"{x}_0" in formula.uses}
        known |= {"order": problem.order[0], "dt": problem.dt}
        return jnp.ravel(formula(known | values_by_name(t, y, params, states)))

    return at
