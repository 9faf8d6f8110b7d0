"""The unknowns of an equilibrium, and the rates that vanish there.

They are the model's states, and then the value of each term `integral(g, q)`, which rests where g
is 0. A term `caputo(x, q)` is 0 at rest. A row has those unknowns, and then the delayed states.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxfrac._common.errors import InputError
from jaxfrac._common.types import Numbers, Row, Scalar, States
from jaxfrac.ensembles import Members
from jaxfrac.features.hidden_states import derivative_terms, integral_terms, orders_of
from jaxfrac.features.other_kernels import integral_form
from jaxfrac.model.model import evaluate
from jaxfrac.problem import Problem, system_of

Table = Float[np.ndarray, "member unknown"]  # with a row for each member, or one for all


def names_at_rest(problem: Problem) -> list[str]:
    """Return the names of the unknowns."""
    terms = problem.model.language.hidden
    return [*problem.model.states, *(terms[i].name for i in integral_terms(problem))]


def padded(problem: Problem, values: Numbers, fill: float = 0) -> Numbers:
    """Return values by state with one more for each integral, along their last axis."""
    if not (more := len(integral_terms(problem))):
        return values
    pad = np.pad if isinstance(values, np.ndarray) else jnp.pad
    return pad(values, [(0, 0)] * (values.ndim - 1) + [(0, more)], constant_values=fill)


def start_of(problem: Problem) -> Numbers:
    """Return the unknowns at t0."""
    return padded(problem, problem.y0)


def orders_at_rest(problem: Problem) -> Array:
    """Return the order of the integral equation that each unknown obeys."""
    of_states = jnp.broadcast_to(problem.order, problem.y0.shape)
    of_integrals = orders_of(problem).integral[np.array(integral_terms(problem), int)]
    return jnp.concatenate([problem.formulas.kernel.order_of_integral(of_states), of_integrals])


def start_table(problem: Problem, members: Members) -> Table:
    """Return `start_of` for some members."""
    return padded(problem, members.table(problem, "y0"))


def order_table(problem: Problem, members: Members) -> Table:
    """Return `orders_at_rest` for some members."""
    if not integral_terms(problem):
        return problem.formulas.kernel.order_of_integral(members.table(problem, "order"))
    table = members.each(problem, orders_at_rest)
    if (idle := (table == 0).any(axis=0)).any():
        raise InputError(
            f"{names_at_rest(problem)[idle.argmax()]} has the order 0, so it is its integrand, "
            "which need not vanish at rest. Type that in its place, or keep the order above 0."
        )
    return table


def row_at_rest(problem: Problem, y: States) -> Row:
    """Return the row in which each delayed state is the state itself."""
    return jnp.concatenate([y, y[np.array(problem.model.language.sources, int)]])


def model_row(problem: Problem, row: Row, derivatives: Array | None = None) -> Row:
    """Return the row that the model's formulas read, with values for its `caputo` terms or 0."""
    if not problem.model.language.hidden:
        return row
    states, integrals, others = len(problem.y0), integral_terms(problem), derivative_terms(problem)
    derivatives = jnp.zeros(len(others), row.dtype) if derivatives is None else derivatives
    end = states + len(integrals)
    terms = jnp.concatenate([row[states:end], derivatives])[np.argsort([*integrals, *others])]
    return jnp.concatenate([row[:states], terms, row[end:]])


def relative_gains(problem: Problem) -> Array | None:
    """Return the factor of each unknown's rate under another kernel, in units of the first's."""
    if problem.formulas.kernel.is_power_law:
        return None
    gain = integral_form(problem).gain
    return jnp.append(gain / gain[0], jnp.ones(len(integral_terms(problem))))


def rates(problem: Problem, t: Scalar, row: Row, derivatives: Array | None = None) -> States:
    """Return the right-hand side of each unknown. Without delayed states, the row is at rest.

    They are weighted by `relative_gains`, so that a sum of them that is 0 is a conservation law.
    """
    states, integrals = len(problem.y0), integral_terms(problem)
    params, own = system_of(problem, 1).params_at(t), model_row(problem, row, derivatives)
    found = evaluate(problem.model, t, own, params, hidden=bool(integrals))
    if integrals:
        found = found[np.array([*range(states), *(states + i for i in integrals)])]
    gains = relative_gains(problem)
    return found if gains is None else gains.astype(found.dtype) * found


def of_row(problem: Problem, row: Row) -> States:
    """Return `rates` at t0."""
    return rates(problem, system_of(problem, 1).time(0), row)
