"""The basic reproduction number over a sweep, and its elasticities."""

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np
import xarray as xr

from jaxfrac._common import errors
from jaxfrac._common.errors import InputError, listed, located
from jaxfrac._common.limits import check_output
from jaxfrac._common.warnings import AccuracyWarning, IncompleteWarning
from jaxfrac.analysis.epidemics.next_generation import FAULTS, Split, reproduction
from jaxfrac.analysis.equilibria.rest_states import names_at_rest
from jaxfrac.analysis.equilibria.roots import Equation
from jaxfrac.analysis.equilibria.search import check_autonomous
from jaxfrac.analysis.stability.characteristic import linearised
from jaxfrac.ensembles import Batch, MemberProgram, Members, Work
from jaxfrac.ensembles.datasets import Variables, check_names
from jaxfrac.jobs import job
from jaxfrac.observers.formulas import read_formula
from jaxfrac.problem import Knob, Problem
from jaxfrac.problem.views import knobs_of_f

_PARTS = ("R0", "elasticity", "parameter", "disease_free", "state")


def _report(data: xr.Dataset) -> Iterator[str]:
    r0 = data["R0"]
    if r0.size > 1:
        yield f"R0 runs from {r0.min():.8g} to {r0.max():.8g}."
        return
    place = zip(data["state"].values, data["disease_free"].values.ravel(), strict=True)
    yield f"R0 = {r0.item():.8g} at ({listed((f'{name} = {x:.6g}' for name, x in place), 8)})"
    pairs = zip(data["parameter"].values, data["elasticity"].values.ravel(), strict=True)
    if ranked := sorted(pairs, key=lambda pair: -abs(pair[1])):
        yield f"Elasticities: {listed(f'{name} {x:+.6g}' for name, x in ranked)}"


@job("reproduction", steps=False, report=_report)
def reproduction_number(
    batch: Batch, *, infected: Sequence[str], new: Mapping[str, object]
) -> Callable[[], xr.Dataset]:
    """Return R0 by the next-generation matrix, at the disease-free equilibrium nearest to y0.

    Args:
        infected: The states that carry the disease.
        new: For some of them, the part of their equation that is new infections: a formula, or a
            function of (t, y, p).

    Returns:
        Over the sweep: `R0`; its `elasticity`, d log R0 / d log p, over the dim `parameter`; the
        equilibrium `disease_free` over the dim `state`; and `ok`, which is false where a member
        breaks a condition of the method. If all do, that is an error.

    Examples:
        >>> import jaxfrac as jf
        >>> model = jf.Model.from_equations({"S": "-b*S*I", "I": "b*S*I - 2*I"}, {"b": 0.5})
        >>> problem = jf.Problem(model, y0=(10, 1), dt=0.1)
        >>> reproduction_number(problem, infected=["I"], new={"I": "b*S*I"}).R0.item()
        2.5
    """
    problem, grid = batch.problem, batch.members
    check_names(grid.knobs, _PARTS)
    split = _split(problem, infected, new)
    _check_integrals(problem, split)
    width = len(problem.y0) + len(split.knobs)
    check_output(grid.size * 8 * (width + 5), "Sweep fewer values")

    def run() -> xr.Dataset:
        check_autonomous(problem, grid.knobs)
        chunk = int(np.clip(2**18 // len(problem.y0) ** 2, 1, 2**14))
        key = [*split.new, split.infected, split.knobs], (), ()
        program, version = MemberProgram(reproduction, split), _version(problem, grid, split)
        work = Work("reproduction_number", program, reproduction, chunk, key, version)
        r0, elasticity, y, fault = batch.run(work)
        _tell(problem, grid, fault.reshape(-1, 3))
        if split.knobs and (abs(r0 - 1) < 1e-3).all() and (abs(elasticity) < 1e-3).all():
            warnings.warn(
                "R0 is 1 whatever the parameters are, as it is when `new` is far larger than any "
                "term of the equations. Is a factor such as 1/N missing from it?",
                AccuracyWarning,
                stacklevel=4,
            )
        variables: Variables = {
            "R0": ((), r0),
            "elasticity": (("parameter",), elasticity),
            "disease_free": (("state",), y[..., : len(problem.y0)]),
            "ok": ((), fault[..., 0] == 0),
        }
        coords = {"parameter": np.array(split.knobs, str), "state": [*problem.model.states]}
        return batch.dataset({"infected": infected, "new": new}, variables, None, coords)

    return run


def _check_integrals(problem: Problem, split: Split) -> None:
    """Refuse an integral of the infected that acts on them at first order."""
    count, infected = len(problem.y0), np.array(split.infected)
    if len(infected) == count:
        return
    equation = Equation.of(problem)
    healthy = equation.scale * np.linspace(0.3, 0.7, len(infected)) * ~infected
    slopes = equation(healthy[None])[1][0]
    acts = slopes[infected, count:].any(axis=0) & slopes[count:, infected].any(axis=1)
    if acts.any():
        raise InputError(
            f"R0 is not defined: {names_at_rest(problem)[count + acts.argmax()]} never forgets a "
            "case, and acts on the infected, so no generation of cases ends. jf.stability tests "
            "the disease-free equilibrium."
        )


def _version(problem: Problem, grid: Members, split: Split) -> int:
    """Return 2 where version 1 was wrong: with delayed outflows, or totals at unequal orders."""
    orders = np.stack(np.broadcast_arrays(*grid.by_state(problem, "order")))
    unequal = np.ptp(orders, axis=0).any()
    if not (unequal or problem.model.language.delays):
        return 1
    some, infected = grid.sample(min(grid.size, 64)), np.array(split.infected)
    equation = Equation.of(problem, some)
    delayed = linearised(equation, np.tile(equation.scale / 2, (some.size, 1))).slopes
    outflows = (delayed[:, infected][..., infected[problem.model.language.sources]] < 0).any()
    return 2 if outflows or (unequal and equation.totals.size) else 1


def _split(problem: Problem, infected: object, new: object) -> Split:
    states = problem.model.states
    infected = [infected] if isinstance(infected, str) else infected
    if not isinstance(infected, list | tuple) or not infected:
        raise InputError(f'infected must list states, as ["E", "I"], not {infected!r:.60}.')
    with located("infected"):
        errors.check_names(infected, "a state", states)
    if not isinstance(new, Mapping) or not new:
        raise InputError('new must map infected states to their new infections, as {"I": "b*S*I"}.')
    formulas = {}
    with located("new"):
        errors.check_names(new, "an infected state", infected)
    for state, given in new.items():
        with located(f"new infections of {state}"):
            formulas[state] = read_formula(problem, given)
    # The order is a parameter where the equations use it, as in rates to the power of the order.
    order = ["order"] * ("order" in problem.knobs and not problem.formulas.order)
    knobs = knobs_of_f(problem, map(Knob, [*problem.params, *order]))
    names = names_at_rest(problem)
    return Split(tuple(map(formulas.get, names)), tuple(x in infected for x in names), (*knobs,))


def _tell(problem: Problem, grid: Members, faults: np.ndarray) -> None:
    """Refuse a split that serves no member, and warn of one that fails some."""
    if not (wrong := np.flatnonzero(faults[:, 0])).size:
        return
    number, *states = faults[wrong[0]]
    cause = [*FAULTS.values()][number - 1].format(*(names_at_rest(problem)[i] for i in states))
    if len(wrong) == grid.size:
        raise InputError(f"R0 is not defined: {cause}")
    first = listed(f"{knob} = {x[0]:g}" for knob, x in grid.at(wrong[:1]).items())
    message = f"R0 is not defined for {len(wrong):,} of {grid.size:,} members. At {first}, {cause}"
    warnings.warn(message, IncompleteWarning, stacklevel=5)
