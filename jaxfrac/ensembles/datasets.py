"""Results as xarray Datasets that say how to make them again."""

import json
from collections.abc import Iterable, Mapping, Sequence

import jax
import numpy as np
import xarray as xr

from jaxfrac._common.errors import InputError
from jaxfrac._common.types import ByMember
from jaxfrac.ensembles.members import Members
from jaxfrac.ensembles.stored import Stored
from jaxfrac.integrate.result import Result
from jaxfrac.integrate.status import Status
from jaxfrac.model.splits import Split
from jaxfrac.observers.saved_steps import saves_for
from jaxfrac.observers.solution import Solution, is_on_grid
from jaxfrac.observers.trajectory import defined_names
from jaxfrac.problem import Problem
from jaxfrac.problem.formulas import Code
from jaxfrac.schemes.base import Scheme
from jaxfrac.version import RESULT_FORMAT, VERSION

REPORT = ("status", "steps_taken")  # of each run to a tolerance
FIRINGS = ("event_time", "event_count", "event", "firing")
Variables = dict[str, tuple[tuple[str, ...], object]]  # each with its dims


def _plain(value: object) -> object:
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, Code):
        return _plain(value.function)
    if isinstance(value, Scheme):
        return {"name": value.name, **value.options}
    return getattr(value, "text", None) or f"<{getattr(value, '__name__', type(value).__name__)}>"


def _split_table(split: Split, states: tuple[str, ...]) -> dict[str, object]:
    table: dict[str, object] = {states[i]: {"gain": g, "loss": loss} for i, g, loss in split.terms}
    return table | ({"denominator": split.denominator} if split.denominator else {})


def attributes(job: str, problem: Problem, arguments: Mapping[str, object]) -> dict[str, object]:
    """Return a result's attributes. The problem and the arguments are JSON, as netCDF is flat."""
    model = problem.model
    splits = {name: _split_table(split, model.states) for name, split in model.splits.items()}
    described = {
        "model": {
            "name": model.name,
            "states": model.states,
            "equations": model.equations,
            "splits": splits,
            **model.language.described(),
        },
        "params": problem.params,
        **{key: getattr(problem, key) for key in ("y0", "dy0", "order", "dt", "t0", "steps")},
        "scheme": problem.scheme,
        "dtype": problem.dtype.name,
    }
    for key in ("y0", "order"):
        if own := dict(getattr(problem.formulas, key)):
            pairs = zip(model.states, getattr(problem, key), strict=True)
            described[key] = [own.get(state, number) for state, number in pairs]
    described |= problem.formulas.arguments()
    for feature in problem.features:
        described |= feature.arguments()
    described |= {} if problem.tolerance is None else {"tolerance": problem.tolerance}
    return {
        "format_version": RESULT_FORMAT,
        "job": job,
        "problem": json.dumps(described, default=_plain, ensure_ascii=False),
        "arguments": json.dumps(arguments, default=_plain, ensure_ascii=False),
        "backend": "xla",
        "jaxfrac_version": VERSION,
        "jax_version": jax.__version__,
        "numpy_version": np.__version__,
    }


def check_names(taken: Iterable[str], by_result: Iterable[str]) -> None:
    """Refuse states or swept knobs that have the name of a part of this job's result."""
    for name in set(taken) & set(by_result):
        raise InputError(f'"{name}" is a part of this job\'s result. Rename yours, as "{name}_".')


def dataset(
    job: str,
    problem: Problem,
    members: Members,
    arguments: Mapping[str, object],
    variables: Variables,
    ending: Result | None,
    coords: Mapping[str, object] | None = None,
) -> xr.Dataset:
    """Return a job's result. Each variable gives the dims that follow the members' own."""
    variables = {**variables, **({} if ending is None else failures(ending))}
    data = {name: (members.dims + dims, values) for name, (dims, values) in variables.items()}
    varied = {"members" if members.paired else "sweep": list(members.knobs)}
    attrs = attributes(job, problem, {**varied, **arguments})
    return xr.Dataset(data, members.coords | dict(coords or {}), attrs)


def failures(ending: Result, dims: tuple[str, ...] = ()) -> Variables:
    """Return the variables that say which runs failed, and with a tolerance why."""
    found = {"ok": ending.ok, "failed_at": ending.failed_at}
    if ending.status is not None:
        words = np.array([status.name.lower().replace("_", " ") for status in Status])
        found |= dict(zip(REPORT, (words[ending.status], ending.steps_taken), strict=True))
    return {name: (dims, values) for name, values in found.items()}


def of_firings(
    times: np.ndarray, number: np.ndarray, dims: tuple[str, ...] = (), listed: bool = True
) -> Variables:
    """Return the variables that say how often each event fired, and if `listed` when."""
    variables: Variables = {"event_count": ((*dims, "event"), number)}
    return variables | ({"event_time": ((*dims, "firing", "event"), times)} if listed else {})


def by_state(
    problem: Problem, dims: tuple[str, ...], values: ByMember | Stored, names: Sequence[str] = ()
) -> Variables:
    """Return a variable per state, or for each of some `names`, from the values' last axis."""
    pick = values.of_state if isinstance(values, Stored) else lambda i: values[..., i]
    return {state: (dims, pick(i)) for i, state in enumerate(names or problem.model.states)}


def padded_times(events: Sequence[np.ndarray], least: int = 1) -> np.ndarray:
    """Return each event's times as a column, padded with NaN."""
    longest = max(least, *map(len, events))
    return np.column_stack([np.append(x, np.full(longest - len(x), np.nan)) for x in events])


def _of_solution(run: Solution) -> xr.Dataset:
    problem, t = run.problem, np.asarray(run.t)
    arguments: dict[str, object] = {"save_every": run.save_every}
    if is_on_grid(run):
        t = float(problem.t0) + saves_for(problem, run.save_every).steps() * float(problem.dt)
    else:
        arguments["times"] = "the coordinate t"
    report = () if run.steps_taken is None else (run.status, run.steps_taken)
    variables = by_state(problem, ("t",), np.asarray(run.y))
    variables |= {name: (("t",), np.asarray(run[name])) for name in defined_names(problem)}
    if events := [np.asarray(times) for times in run.events]:
        check_names(variables, FIRINGS)
        variables |= of_firings(padded_times(events), np.array(list(map(len, events)), np.int32))
    variables |= failures(Result(None, *map(np.asarray, (run.failed_at, *report))))
    data = dataset("solve", problem, Members({}), arguments, variables, None, {"t": t})
    return data.assign_attrs(run.attrs)


def as_dataset(result: object) -> xr.Dataset:
    """Return any job's result as a Dataset."""
    if isinstance(result, xr.Dataset):
        return result
    if isinstance(result, Solution):
        if result.y.ndim != 2:
            raise InputError("this Solution is a batch from vmap. For many runs, use jf.ensemble.")
        return _of_solution(result)
    if hasattr(result, "to_dataset") and not isinstance(result, xr.DataArray):
        return result.to_dataset()
    raise InputError(f"expected the result of a jaxfrac job, not {type(result).__name__}.")
