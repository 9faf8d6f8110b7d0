"""Data in any of its forms as one list of observed cells."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxfrac._common.errors import InputError, listed, located, unknown
from jaxfrac._common.values import as_number
from jaxfrac._common.warnings import FitWarning
from jaxfrac.ensembles.datasets import as_dataset
from jaxfrac.observers.formulas import Formula, read_formula
from jaxfrac.observers.solution import Solution
from jaxfrac.problem import Problem

TIME_NAMES = ("t", "time")


@dataclass(frozen=True)
class Observations:
    """Each cell's time, value and error, and the index of its observable and of its experiment."""

    t: np.ndarray
    value: np.ndarray
    error: np.ndarray
    observable: np.ndarray
    experiment: np.ndarray
    formulas: dict[str, Formula]
    experiments: list[str]  # [""] if there is only one

    @property
    def series(self) -> np.ndarray:
        """The index of each cell's series, which is one observable in one experiment."""
        return self.observable + len(self.formulas) * self.experiment

    def refuse(self, wrong: np.ndarray, cause: str) -> None:
        """Raise an error that names the first of the `wrong` cells, if there are any."""
        for i in np.flatnonzero(wrong)[:1]:
            name = list(self.formulas)[self.observable[i]]
            raise InputError(f"data: {name} is {self.value[i]:g} at t = {self.t[i]:g}, {cause}")


def days(moments: pd.Series) -> np.ndarray:
    """Return dates as days since the first."""
    return np.asarray((moments - moments.min()) / pd.Timedelta(days=1), float)


def read_observations(
    problem: Problem,
    data: object,
    observe: Mapping[str, object] | None,
    errors: Mapping[str, object] | None,
) -> Observations:
    """Return the cells of `data` that are not missing."""
    for name, mapping in (("observe", observe), ("errors", errors)):
        if not isinstance(mapping, Mapping | None):
            raise InputError(f"{name} must be a mapping by the names of the data's columns.")
    with located("data"):
        frame = _frame(data)
        t = frame.pop("t")
        labels = frame.pop("experiment").astype(str) if "experiment" in frame else [""] * len(t)
        experiment, experiments = pd.factorize(np.array(labels))
        values = {str(name): _numbers(frame[name]) for name in frame}
    spreads = {name: _error(name, given, values) for name, given in (errors or {}).items()}
    of_errors = [given for given in (errors or {}).values() if isinstance(given, str)]
    values = {name: column for name, column in values.items() if name not in of_errors}
    for name in (name for name in (*(observe or {}), *spreads) if name not in values):
        raise unknown(name, "a column of the data", values)
    if errors is not None and (lacking := values.keys() - spreads.keys()):
        raise InputError(f"errors has none for {listed(sorted(lacking))}. Give each column's.")
    formulas = {name: _formula(problem, name, observe or {}) for name in values}
    table = np.array(list(values.values())).reshape(len(values), len(t))
    spread = np.array([np.broadcast_to(spreads.get(x, 1.0), len(t)) for x in values])
    rows, cells = np.nonzero(~np.isnan(table))
    if not rows.size:
        raise InputError("data holds no values.")
    found = Observations(
        t.to_numpy(float)[cells],
        table[rows, cells],
        spread[rows, cells],
        rows,
        experiment[cells],
        formulas,
        [str(label) for label in experiments],
    )
    _check(problem, found)
    return found


def _frame(data: Any) -> pd.DataFrame:
    """Return a table with a numeric column t."""
    tables = xr.Dataset | pd.DataFrame | Solution | Mapping
    if isinstance(data, list | tuple) and all(isinstance(part, tables) for part in data):
        data = dict(enumerate(data, 1))
    if isinstance(data, Solution | xr.Dataset):
        data = as_dataset(data).drop_dims(["event", "firing"], errors="ignore")
        if data.get("t", xr.DataArray(0)).ndim != 1 or len(data.dims) != 1:
            raise InputError(f"it must lie along t alone, but has the dims {listed(data.dims)}.")
        kept = [name for name in (*data.data_vars, "t", "experiment") if name in data.variables]
        data = {name: data[name].values for name in kept if data[name].ndim}
    if isinstance(data, Mapping) and data and all(isinstance(x, tables) for x in data.values()):
        parts = [_frame(part).assign(experiment=str(label)) for label, part in data.items()]
        return pd.concat(parts, ignore_index=True)
    if isinstance(data, Mapping):
        try:
            data = pd.DataFrame({name: np.asarray(values) for name, values in data.items()})
        except ValueError as error:
            raise InputError(f"its columns must be flat and equally long ({error}).") from None
    if not isinstance(data, pd.DataFrame):
        raise InputError(
            f"expected the result of jf.read_data or a DataFrame, not {type(data).__name__}."
        )
    if not data.columns.is_unique:
        raise InputError(f'two columns are called "{data.columns[data.columns.duplicated()][0]}".')
    times = [name for name in data if str(name).lower() in TIME_NAMES]
    if not times and data.index.name is None and data.index.dtype.kind in "iO":
        raise InputError(f'it has no times. Call one of {listed(data)} "t", or make it the index.')
    t = pd.Series(data[times[0]] if times else data.index, name="t")
    seconds = days(t) if t.dtype.kind == "M" else _numbers(t)
    if not np.isfinite(seconds).all():
        raise InputError(f"row {np.argmin(np.isfinite(seconds)) + 1} has no time.")
    return data.drop(columns=times[:1]).assign(t=seconds)


def _numbers(column: pd.Series) -> np.ndarray:
    values = pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan)
    wrong = (np.isnan(values) & column.notna().to_numpy()) | (column.dtype.kind in "mM")
    for i in np.flatnonzero(wrong)[:1]:
        raise InputError(
            f'row {i + 1}, column "{column.name}": "{column.iloc[i]}" is not a number.'
        )
    return values


def _error(name: str, given: object, values: Mapping[str, np.ndarray]) -> np.ndarray:
    if not isinstance(given, str):
        return as_number(f"errors.{name}", given)
    if given not in values:
        raise InputError(f"errors: {unknown(given, 'a column of the data', values)}")
    return values[given]


def _formula(problem: Problem, name: str, observe: Mapping[str, object]) -> Formula:
    states, given = problem.model.states, observe.get(name, name)
    defined = dict(problem.model.language.define)
    if name not in observe and name.isidentifier() and name not in (*states, *defined):
        alike = [state for state in states if state.lower() == name.lower()]
        if len(alike) != 1:
            advice = "Leave the column out, or say in observe what it measures."
            raise InputError(f"data: {unknown(name, 'a state', states)} {advice}")
        given = alike[0]
    with located(f'data, column "{name}"'):
        return read_formula(problem, given)


def _check(problem: Problem, cells: Observations) -> None:
    t0, dt = float(problem.t0), 0 if problem.scheme.adapts else float(problem.dt)
    cells.refuse(np.isinf(cells.value), "which is not finite. Leave the cell blank.")
    cells.refuse(~((cells.error > 0) & (cells.error < np.inf)), "and has no error above zero.")
    cells.refuse(cells.t < t0 - 1e-9 * dt, f"before t0 = {t0:g}. Set t0, or leave those rows out.")
    if cells.t.max() <= t0:
        raise InputError(f"data has no time after t0 = {t0:g}.")
    if problem.scheme.iterates:
        off_grid = np.abs(cells.t - t0 - np.round(cells.t - t0)) > 1e-9
        cells.refuse(off_grid, "but a map has values only at whole steps.")
    if cells.t.min() - t0 > 10 * np.ptp(cells.t) > 0:
        warnings.warn(
            f"the run starts at t0 = {t0:g}, long before the data at {cells.t.min():g}. "
            "Is that meant? If not, set t0.",
            FitWarning,
            stacklevel=4,
        )
