"""Measured data, from files as people save them."""

import os
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from jaxfrac.atomic import as_path
from jaxfrac.errors import InputError, listed, located, one_of, unknown
from jaxfrac.files.cells import Cell, are_dates, dates, decimal_mark, number, numbers
from jaxfrac.files.sheets import Sheet, plain, read_sheet
from jaxfrac.fitting.observations import TIME_NAMES, days


def read_data(
    path: str | os.PathLike[str],
    time: str | None = None,
    columns: Mapping[str, str] | Sequence[str] | None = None,
    where: Mapping[str, Any] | None = None,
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
        columns = _read_columns(columns)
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
        assert columns is not None
        table = _kept(table, columns, where or {})
        data = _dataset(table, time, columns, decimal, date_format)
        if experiment is not None:
            data.coords["experiment"] = ("t", list(map(_label, _filled(table, experiment))))
    return data.isel(t=np.argsort(data["t"].values, kind="stable"))


def _read_columns(given: Any) -> dict[str, str] | None:
    if given is None:
        return None
    if isinstance(given, list | tuple) and all(isinstance(name, str) for name in given):
        given = {name: name for name in given}
    if not isinstance(given, Mapping) or not given or {"t", "experiment"} & set(given):
        raise InputError('columns must map states to columns, as in {"x": "Prey"}.')
    return dict(given)


def _column(table: Sheet, name: str) -> list[Cell]:
    place = table.place(name)
    return [Cell(cells[place], row, table.header[place]) for row, cells in table.rows]


def _filled(table: Sheet, name: str) -> list[Cell]:
    cells = _column(table, name)
    for cell in (cell for cell in cells if cell.content == ""):
        raise cell.refusal("is blank in a row that has data. Fill it in.")
    return cells


def _label(cell: Cell) -> str:
    return cell.content if isinstance(cell.content, str) else plain(cell.content)


def _kept(table: Sheet, columns: Mapping[str, str], where: Mapping[str, Any]) -> Sheet:
    """Return the rows that hold a measurement and that `where` chooses."""

    def only(chosen: Any) -> Sheet:
        return table._replace(rows=[r for r, keep in zip(table.rows, chosen, strict=True) if keep])

    for name, wanted in where.items():
        used = [_column(table, column) for column in columns.values()]
        blank = (not cell.content and cell.content != 0 for cell in _column(table, name))
        empty = (all(cell.missing for cell in cells) for cells in zip(*used, strict=True))
        table = only([not (a and b) for a, b in zip(blank, empty, strict=True)])
        labels = list(map(_label, _filled(table, name)))
        values = wanted if isinstance(wanted, list | tuple) else [wanted]
        chosen = {label for value in values for label in _matches(name, value, labels)}
        table = only([label in chosen for label in labels])
    if not table.rows:
        raise InputError("there are no rows of data under its header.")
    return table


def _matches(name: str, value: Any, labels: list[str]) -> list[str]:
    distinct = list(dict.fromkeys(labels))
    if isinstance(value, int | float) and not isinstance(value, bool):
        alike = [x for x in distinct if value in (number(x, "."), number(x, ","))]
    else:
        alike = [x for x in distinct if plain(x) == plain(value)]
    if not alike:
        raise unknown(value, f'a value in the column "{name}"', distinct)
    if value in alike and len(alike) > 1:
        warnings.warn(f'"{name}" holds {listed(alike)}. Only {value} is kept.', stacklevel=2)
        return [value]
    return alike


def _dataset(
    table: Sheet, time: str, columns: Mapping[str, str], decimal: Any, date_format: str | None
) -> xr.Dataset:
    cells = {key: _column(table, name) for key, name in columns.items()}
    times = _column(table, time)
    for cell in (cell for cell in times if cell.missing):
        raise cell.refusal("is no time. Give one, or delete the row.")
    dated = bool(date_format) or are_dates(times)
    if decimal is None:
        numeric = [cell for column in cells.values() for cell in column] + times * (not dated)
        others = [content for _, row in table.rows for content in row]
        decimal = decimal_mark(numeric, others, table.separator)
    decimal = one_of("a decimal mark", decimal, ".,")
    variables = {key: ("t", numbers(column, decimal)) for key, column in cells.items()}
    if not dated:
        return xr.Dataset(variables, {"t": numbers(times, decimal)})
    moments = dates(times, date_format)
    origin = moments.min().tz_localize(None).isoformat()
    return xr.Dataset(variables, {"t": days(moments)}, {"first_date": origin})
