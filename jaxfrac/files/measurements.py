"""Measured data, from files as people save them."""

import os
import re
import unicodedata
import warnings
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from jaxfrac._common.atomic import as_path
from jaxfrac._common.errors import InputError, listed, located, one_of, unknown
from jaxfrac._common.warnings import DataWarning
from jaxfrac.files import cells as read
from jaxfrac.files.cells import Cell, number, plain
from jaxfrac.files.rows import Sheet
from jaxfrac.files.sheets import read_sheet
from jaxfrac.inference.observations import TIME_NAMES, days


def read_data(
    path: str | os.PathLike[str],
    time: str | None = None,
    columns: Mapping[str, str] | Sequence[str] | None = None,
    where: Mapping[str, object] | None = None,
    *,
    experiment: str | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    date_format: str | None = None,
) -> xr.Dataset:
    """Read a CSV, TSV or xlsx table for `jf.fit`. What could be read in two ways is refused.

    Args:
        path: The file. Its encoding, separator and header row are found by the columns' names.
        time: The column of times; by default "t" or "time". Dates become days since the first.
        columns: {state or formula: column}. By default every other column, under its own name.
        where: Keep the rows in which each column has this value, or one of these.
        experiment: A column that tells experiments apart.
        sheet: The sheet of a workbook, if several have these columns.
        decimal: "." or ",", for a file that does not show which it uses.
        date_format: Such as "%d/%m/%Y", for dates that do not show theirs.

    Returns:
        A variable for each of `columns` over `t`, in order of time, with NaN in missing cells.
    """
    source = as_path(path)
    with located(str(source)):
        columns = None if columns is None else _read_columns(columns)
        if not isinstance(where, Mapping | None):
            raise InputError('where must map columns to values, as in {"site": "A"}.')
        labels = [*(where or {}), *([] if experiment is None else [experiment])]
        times = TIME_NAMES if time is None else (time,)
        named = [*(columns or {}).values(), *labels]
        for name in (*times, *named, *filter(None, [date_format])):
            if not isinstance(name, str) or not name.strip():
                raise InputError(f"columns and formats are named by text, not by {name!r:.60}.")
        table = read_sheet(source, [times, *([name] for name in named)], sheet)
        time = next(name for name in times if plain(name) in map(plain, table.header))
        if columns is None:
            taken = {table.place(name) for name in (time, *labels)}
            columns = _read_columns([x for i, x in enumerate(table.header) if x and i not in taken])
        table = _kept(table, columns, where or {})
        data = _dataset(table, time, columns, decimal, date_format)
        if experiment is not None:
            data.coords["experiment"] = ("t", names := _labels(table, experiment))
            _warn_of_like_labels(experiment, names)
            if table.legacy and not "".join(names).isascii():
                doubt = f'The letters in "{experiment}" are a guess. Save {source} as UTF-8.'
                warnings.warn(doubt, DataWarning, stacklevel=2)
    return data.isel(t=np.argsort(data["t"].values, kind="stable"))


def _read_columns(given: object) -> dict[str, str]:
    if isinstance(given, list | tuple) and all(isinstance(name, str) for name in given):
        given = {name: name for name in given}
    if not isinstance(given, Mapping) or not given or {"t", "experiment"} & set(given):
        raise InputError('columns must map states to columns, as in {"x": "Prey"}.')
    return dict(given)


def _column(table: Sheet, name: str) -> list[Cell]:
    place = table.place(name)
    return [Cell(cells[place], row, table.header[place]) for row, cells, _ in table.rows]


def _labels(table: Sheet, name: str) -> list[str]:
    cells = _column(table, name)
    for cell in (cell for cell in cells if cell.content == ""):
        raise cell.refusal("is blank in a row that has data. Fill it in.")
    return [unicodedata.normalize("NFC", x) if isinstance(x, str) else plain(x) for x, *_ in cells]


def _warn_of_like_labels(column: str, labels: Sequence[str]) -> None:
    """Warn of labels that may be one, typed in two ways. They may also differ, as Aa and AA do."""
    spellings: dict[object, list[str]] = {}
    for label in dict.fromkeys(labels):
        figures = (number(label, mark) for mark in ".,")
        letters = re.sub(r" |\b-\b", "", plain(label))  # A minus or a last "-" has a meaning.
        meaning = next((x for x in figures if x is not None), letters)
        spellings.setdefault(meaning, []).append(f'"{label}"')
    if alike := [" and ".join(group) for group in spellings.values() if len(group) > 1]:
        warnings.warn(
            f'The column "{column}" has {listed(alike, 8)}, which are read as different '
            "experiments. If they are the same, spell them alike.",
            DataWarning,
            stacklevel=3,
        )


def _kept(table: Sheet, columns: Mapping[str, str], where: Mapping[str, object]) -> Sheet:
    """Return the rows that `where` chooses. Only one without a measurement may lack its label."""
    for name, wanted in where.items():
        used = zip(table.rows, *(_column(table, x) for x in (name, *columns.values())), strict=True)
        rows = [r for r, label, *x in used if label.content != "" or not all(c.missing for c in x)]
        labels = _labels(table._replace(rows=rows), name)
        values = wanted if isinstance(wanted, list | tuple) else [wanted]
        chosen = {label for value in values for label in _matches(name, value, labels)}
        table = table._replace(rows=[r for r, x in zip(rows, labels, strict=True) if x in chosen])
    if not table.rows:
        raise InputError("there are no rows of data under its header.")
    return table


def _matches(name: str, value: object, labels: list[str]) -> list[str]:
    known = list(dict.fromkeys(labels))
    figure = {value if isinstance(value, float) else number(str(value), ".")} - {None}
    alike = [x for x in known if plain(x) == plain(value) or figure & {number(x, m) for m in ".,"}]
    if not alike:
        raise unknown(value, f'a value in the column "{name}"', known)
    if value in alike and len(alike) > 1:
        warnings.warn(
            f'"{name}" holds {listed(alike)}. Only {value} is kept.', DataWarning, stacklevel=2
        )
        return [str(value)]
    return alike


def _dataset(
    table: Sheet, time: str, columns: dict[str, str], decimal: str | None, date_format: str | None
) -> xr.Dataset:
    cells = {key: _column(table, name) for key, name in columns.items()}
    times = _column(table, time)
    for cell in (cell for cell in times if cell.missing):
        raise cell.refusal("is no time. Give one, or delete the row.")
    dated = bool(date_format) or read.are_dates(times)
    if decimal is None:
        numeric = [cell for column in cells.values() for cell in column] + times * (not dated)
        others = [content for row in table.rows for content in row.cells]
        decimal = read.decimal_mark(numeric, others, table.separator)
    decimal = one_of("a decimal mark", decimal, ".,")
    variables = {key: ("t", read.numbers(column, decimal)) for key, column in cells.items()}
    if dated:
        moments = read.dates(times, date_format)
    elif read.are_serial_dates(times[0].column, t := read.numbers(times, decimal)):
        moments = pd.to_datetime(t, unit="D", origin="1899-12-30").round("ms")
    else:
        return xr.Dataset(variables, {"t": t})
    origin = moments.min().tz_localize(None).isoformat()
    return xr.Dataset(variables, {"t": days(moments)}, {"first_date": origin})
