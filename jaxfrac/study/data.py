"""The files of measurements that a study names: a fit's data, and a model's inputs."""

import inspect
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import xarray as xr

from jaxfrac._common.atomic import as_path
from jaxfrac._common.errors import located
from jaxfrac.files.measurements import read_data
from jaxfrac.study.sweeps import Tables, table

_OF_AN_INPUT = ("path", "column", "time", "between", "where", "sheet", "decimal", "date_format")


def read_source(given: object, folder: Path) -> xr.Dataset:
    """Read a fit's data: a path, or a table of the arguments of `read_data`."""
    with located("data"):
        source = {"path": given} if isinstance(given, str) else given
        source = table(source, inspect.signature(read_data).parameters, ["path"])
        source["path"] = folder / as_path(source["path"])
    return read_data(**source)


def read_inputs(given: object, folder: Path, data: object = None) -> Tables:
    """Return each input as a model takes it, with those from files read.

    Dates count from one day: the first of a fit's `data`, or else the latest that begins an input.
    """
    inputs, columns = table(given), {}
    for name, source in inputs.items():
        if isinstance(source, str | Mapping):
            with located(name):
                source = table(
                    {"path": source} if isinstance(source, str) else source, _OF_AN_INPUT, ["path"]
                )
                path, between = (
                    folder / as_path(source.pop("path")),
                    source.pop("between", "linear"),
                )
                own = {"value": source.pop("column", name)}
                columns[name] = read_data(path, columns=own, **source), between
    dates = [np.datetime64(x.first_date) for x, _ in columns.values() if "first_date" in x.attrs]
    first = read_source(data, folder).attrs.get("first_date") if dates and data else None
    for name, (column, between) in columns.items():
        times = column["t"].values
        if "first_date" in column.attrs:
            origin = np.datetime64(first) if first else max(dates)
            times = times + (np.datetime64(column.first_date) - origin) / np.timedelta64(1, "D")
        inputs[name] = times, column["value"].values, between
    return inputs
