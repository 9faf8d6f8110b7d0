"""A Dataset as one CSV table that R and spreadsheets open.

There is a row for each point of the dims and a column for each variable. What else it takes to
rebuild the Dataset is JSON in the first cell of a last column, `_jaxfrac`: comment lines would
break `read.csv`, and a second file would get lost.
"""

import csv
import json
import math
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxfrac.errors import InputError

_LAYOUT = "_jaxfrac"
_ROWS_AT_ONCE = 100_000


def _quoted(text: str) -> str:
    return '"' + text.replace('"', '""') + '"'


def _cells(values: np.ndarray) -> list[str]:
    """Format a column. Each run of equal values, as along a repeated dim, is formatted once."""
    starts = np.flatnonzero(np.concatenate([[True], values[1:] != values[:-1]]))
    unique = values[starts]
    if values.dtype.kind == "b":
        cells = np.where(unique, "TRUE", "FALSE").astype(object)
    elif values.dtype.kind in "iuf":
        cells = np.array(list(map(repr, unique.tolist())), object)
        cells[unique != unique] = ""
    else:  # The apostrophe keeps a spreadsheet from taking text for a formula.
        texts = ("'" + x if x.startswith(tuple("=+-@'\t\r")) else x for x in map(str, unique))
        cells = np.array(list(map(_quoted, texts)), object)
    return np.repeat(cells, np.diff(starts, append=len(values))).tolist()


def write_table(data: xr.Dataset, path: Path) -> None:
    """Write `data` to `path`, with every number to its last bit."""
    by_rank = sorted(data.variables.values(), key=lambda variable: -variable.ndim)
    sizes = {str(dim): data.sizes[dim] for variable in by_rank for dim in variable.dims}
    layout = {
        "attrs": data.attrs,
        "sizes": sizes,
        "coords": list(data.coords),
        "variables": {k: [v.dims, v.dtype.str, v.attrs] for k, v in data.variables.items()},
    }
    note = "," + _quoted(json.dumps(layout, default=lambda value: value.tolist()))
    # An empty dim would leave no row, so it gets one of blanks.
    shape = tuple(max(size, 1) for size in sizes.values())
    filled = dict(zip(sizes, shape, strict=True))
    names = list(dict.fromkeys([*sizes, *map(str, data.coords), *map(str, data.data_vars)]))
    variables = [data[name].variable for name in names]
    columns = [
        v.set_dims(filled).transpose(*sizes).values if v.size else np.full(shape, np.nan)
        for v in variables
    ]
    # Spreadsheets read Greek names rightly only after a byte-order mark.
    encoding = "utf-8" if "".join(names).isascii() else "utf-8-sig"
    with path.open("w", encoding=encoding, newline="") as file:
        csv.writer(file, lineterminator="\n").writerow([*names, _LAYOUT])
        for first in range(0, math.prod(shape), _ROWS_AT_ONCE):
            cells = (_cells(column.flat[first : first + _ROWS_AT_ONCE]) for column in columns)
            rows = list(map(",".join, zip(*cells, strict=True)))
            if first == 0:
                file.write(rows.pop(0) + note + "\n")
            file.write(",\n".join([*rows, ""]))


def read_table(path: Path) -> xr.Dataset:
    """Read what `write_table` wrote."""
    with path.open("rb") as file:
        start = file.read(2)
    options: dict[str, Any] = {"keep_default_na": False, "na_values": [""]}
    options["encoding"] = "utf-16" if start in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
    head = pd.read_csv(path, nrows=1, **options)
    if _LAYOUT not in head.columns:
        raise InputError(
            f'it has no column "{_LAYOUT}", so it is not a table as jf.save writes it.'
        )
    layout = json.loads(head[_LAYOUT][0])
    kinds = {name: np.dtype(spec[1]).kind for name, spec in layout["variables"].items()}
    texts = [name for name in kinds if kinds[name] in "UO"]
    # Reals are read as text too, because pandas' own parser may miss the last bit.
    reals = [name for name in kinds if kinds[name] == "f"]
    table = pd.read_csv(path, dtype=dict.fromkeys([_LAYOUT, *texts, *reals], object), **options)
    table[reals] = table[reals].to_numpy().astype(np.float64)
    sizes = layout["sizes"]
    shape = tuple(max(size, 1) for size in sizes.values())
    if len(table) != math.prod(shape):
        raise InputError(f"it has {len(table):,} rows of the {math.prod(shape):,} that were saved.")
    variables = {}
    for name, (dims, dtype, attrs) in layout["variables"].items():
        column = table[name]
        if name in texts:
            column = column.where(column.notna(), "").str.removeprefix("'")
        whole = xr.Variable(list(sizes), column.to_numpy().reshape(shape))
        own = whole.isel({dim: slice(sizes[dim]) if dim in dims else 0 for dim in sizes})
        if own.size and not own.set_dims(whole.sizes).transpose(*sizes).equals(whole):
            raise InputError(f'its column "{name}" is out of step. Were the rows sorted or edited?')
        if kinds[name] in "biu" and own.size and whole.dtype.kind != kinds[name]:
            raise InputError(f'its column "{name}" has a blank or a value of another kind.')
        variables[name] = xr.Variable(dims, own.transpose(*dims).values.astype(dtype), attrs)
    coords = {name: variables.pop(name) for name in layout["coords"]}
    return xr.Dataset(variables, coords, layout["attrs"])
