"""Claims about a run, tested at every step: positivity, regions and Lyapunov functions."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array

from jaxfrac.analysis.criteria import common_order
from jaxfrac.analysis.formulas import along, read_formula
from jaxfrac.batch.datasets import check_names, dataset
from jaxfrac.batch.jobs import sweeping_job
from jaxfrac.batch.members import read_members
from jaxfrac.batch.running import run_members
from jaxfrac.batch.work import Work
from jaxfrac.driver import Saves, record
from jaxfrac.errors import InputError, located, true_or_false, whole_number
from jaxfrac.limits import check_output
from jaxfrac.memory.weights import rectangle_weights
from jaxfrac.problem import Problem, checked
from jaxfrac.splits import Formula


class _Claims(NamedTuple):
    steps: int
    positive: bool
    regions: tuple[Formula, ...]
    lyapunov_function: Formula | None


@sweeping_job
def check(
    problem: Problem,
    sweep: Mapping[str, Any] | None = None,
    *,
    members: Mapping[str, Any] | None = None,
    positive: bool = False,
    region: Any = None,
    lyapunov_function: Any = None,
    transient: int = 0,
) -> Callable[[], xr.Dataset]:
    """Test claims at every step of every member, and return the first violation of each.

    Formulas may use the states, the parameters, `t`, `order`, `dt`, and `x_0` for the starting
    value of x. A function of (t, y, p) does as well as a formula.

    Args:
        problem: What all members share.
        sweep: Values of each knob, which span a grid.
        members: In place of `sweep`, paired values.
        positive: Claim that no state is ever negative.
        region: A condition such as "x + y <= K", or several by name.
        lyapunov_function: Claim that this never rises. With memory, the claim is that its Caputo
            derivative is never positive, which is what the fractional theorems need.
        transient: Test only from this step on, for a bound that holds in the limit.

    Returns:
        Over (*sweep, claim): `holds`, and the step `violated_at`, or −1. A run that fails violates
        every claim there. `ok` and `failed_at` are per member.

    Examples:
        >>> import jaxfrac as jf
        >>> model = jf.Model.from_equations({"y": "-y"})
        >>> decay = jf.Problem(model, [1], dt=1, steps=9, scheme="euler")
        >>> check(decay, {"dt": [0.5, 1.5]}, positive=True).violated_at.values.ravel().tolist()
        [-1, 1]
    """
    grid, steps = read_members(checked(problem), sweep, members), problem._steps_to_run()
    check_names(grid.knobs, ("claim", "holds", "violated_at"))
    true_or_false("positive", positive)
    if whole_number("transient", transient, 0) > steps:
        raise InputError(f"transient is {transient}, but the run has only {steps} steps.")
    regions = (
        region if isinstance(region, Mapping) else {} if region is None else {"region": region}
    )
    names = ["positive"] * positive + [str(name) for name in regions]
    function = None
    if lyapunov_function is not None:
        names.append("lyapunov_function")
        function = _formula(problem, "lyapunov_function", lyapunov_function, truth=False)
        if problem.scheme.memory:
            orders = [grid.spread(problem, f"order.{state}") for state in problem.model.states]
            if (common_order(orders, "a Lyapunov function") > 1).any():
                raise InputError("a Lyapunov function can be tested only at orders up to 1.")
    if not names or len(set(names)) < len(names):
        raise InputError(
            "give positive=True, a region or a lyapunov_function, with distinct names."
        )
    formulas = tuple(_formula(problem, name, text, truth=True) for name, text in regions.items())
    held = steps * (len(problem.model.states) + 8)
    check_output(32 * held, "Take fewer steps")
    claims = _Claims(steps, positive, formulas, function)
    work = Work("check", _violations, claims, (np.int32(transient),), output=held)

    def run() -> xr.Dataset:
        violated_at, failed_at = run_members(problem, grid, work)
        variables = {
            "holds": (("claim",), violated_at < 0),
            "violated_at": (("claim",), violated_at),
        }
        arguments = {"positive": positive, "region": region, "transient": transient}
        arguments["lyapunov_function"] = lyapunov_function
        return dataset("check", problem, grid, arguments, variables, failed_at, {"claim": names})

    return run


def _formula(problem: Problem, name: str, given: Any, truth: bool) -> Formula:
    with located(name):
        return read_formula(problem, given, truth)


def _violations(problem: Problem, claims: _Claims, transient: Array) -> tuple[Array, Array]:
    ys, failed_at = record(problem, Saves(0, 1, claims.steps))
    n = jnp.arange(claims.steps + 1)
    holds = [(ys >= 0).all(axis=1)] if claims.positive else []
    holds += [(along(problem, region, n, ys) != 0).all(axis=1) for region in claims.regions]
    if claims.lyapunov_function is not None:
        order = problem.order[0] if problem.scheme.memory else None
        holds.append(_never_rising(along(problem, claims.lyapunov_function, n, ys)[:, 0], order))
    broken = (~jnp.stack(holds) | ~jnp.isfinite(ys).all(axis=1)) & (n >= transient)
    return jnp.where(broken.any(axis=1), broken.argmax(axis=1), -1), failed_at


def _never_rising(values: Array, order: Array | None) -> Array:
    """Say at each step whether the L1 derivative of `values` is negative, to within rounding."""
    finite = jnp.isfinite(values)
    sizes = jax.lax.cummax(jnp.where(finite, jnp.abs(values), 0))
    rises = jnp.diff(values)
    # Capped, so that a later blow-up does not drown the earlier steps in the FFT's rounding.
    cap = 1e3 * jnp.maximum(sizes[1], jnp.finfo(values.dtype).tiny)
    rises = jnp.where(jnp.isfinite(rises), rises, 0)
    if order is not None:
        weights = rectangle_weights(jnp.arange(1.0, len(rises) + 1), 1 - order)
        size = 1 << (2 * len(rises)).bit_length()
        older = jnp.fft.rfft(rises.clip(-cap, cap), size) * jnp.fft.rfft(weights.at[0].set(0), size)
        rises += jnp.fft.irfft(older, size)[: len(rises)]
    falls = rises <= jnp.finfo(values.dtype).eps ** 0.7 * sizes[1:]
    return finite & jnp.concatenate([jnp.ones(1, bool), falls])
