"""A Dataset as one CSV table that R and spreadsheets open.

There is a row for each point of the dims and a column for each variable. Variables whose dims are
unrelated, as a fit's knobs and its curves, get blocks of rows of their own. What else it takes to
rebuild the Dataset is JSON at the top of a last column, `_jaxfrac`: comment lines would
break `read.csv`, and a second file would get lost.
"""

import json
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np
import orjson
import pandas as pd
import xarray as xr
from jaxtyping import Shaped

from jaxfrac._common.errors import InputError
from jaxfrac.files.text import unicode_encoding

_LAYOUT = "_jaxfrac"
_PIECE = 32_000  # characters: a spreadsheet cuts a cell at 32,767
_MORE = "&"  # begins each later piece, which might else pass for a number or a formula
_ROWS_AT_ONCE = 100_000


def _quoted(text: str) -> str:
    return '"' + text.replace('"', '""') + '"'


def _cells(values: Shaped[np.ndarray, " row"]) -> list[str]:
    """Format a column. Each run of equal values, as along a repeated dim, is formatted once."""
    starts = np.flatnonzero(np.concatenate([[True], values[1:] != values[:-1]]))
    unique = values[starts]
    if values.dtype.kind == "b":
        cells = np.where(unique, "TRUE", "FALSE").astype(object)
    elif values.dtype.kind in "iuf":
        # orjson gives the shortest exact digits, as repr does, at a tenth of the cost.
        wide = unique.astype(float) if values.dtype.kind == "f" else unique
        text = orjson.dumps(wide, option=orjson.OPT_SERIALIZE_NUMPY).decode()
        cells = np.array(text[1:-1].replace("null", "").split(","), object)
        cells[unique == np.inf], cells[unique == -np.inf] = "inf", "-inf"
    else:  # The apostrophe keeps a spreadsheet from taking text for a formula.
        texts = ("'" + x if x.startswith(tuple("=+-@'\t\r")) else x for x in map(str, unique))
        cells = np.array(list(map(_quoted, texts)), object)
    return np.repeat(cells, np.diff(starts, append=len(values))).tolist()


def _blocks(dims: Iterable[Sequence[str]], sizes: Mapping[str, int]) -> list[dict[str, int]]:
    """Return the sizes of each set of dims that no other includes.

    An empty dim would leave no row, so it gets one of blanks.
    """
    dims = list(dims)
    blocks: list[Sequence[str]] = []
    for own in sorted(dims, key=lambda own: -len(own)):
        if not any(set(own) <= set(block) for block in blocks):
            blocks.append(own)
    return [{dim: max(sizes[dim], 1) for dim in block} for block in sorted(blocks, key=dims.index)]


def write_table(data: xr.Dataset, path: Path) -> None:
    """Write `data` to `path`, with every number to its last bit."""
    sizes = {str(dim): size for dim, size in data.sizes.items()}
    described = {k: (v.dims, v.dtype.str, v.attrs) for k, v in data.variables.items()}
    layout = {"attrs": data.attrs, "sizes": sizes, "coords": [*data.coords], "variables": described}
    note = json.dumps(layout, default=lambda value: value.tolist())
    pieces = (_quoted(_MORE * (i > 0) + note[i : i + _PIECE]) for i in range(0, len(note), _PIECE))
    blocks = _blocks((tuple(map(str, v.dims)) for v in data.variables.values()), sizes)
    names = list(dict.fromkeys([*blocks[0], *data.coords, *data.data_vars]))
    variables = [data[name].variable for name in names]
    texts = [*names, *(x for v in variables if v.dtype.kind in "UO" for x in v.values.flat)]
    # Spreadsheets read Greek letters rightly only after a byte-order mark.
    encoding = "utf-8" if all(str(text).isascii() for text in texts) else "utf-8-sig"
    with path.open("w", encoding=encoding, newline="") as file:
        file.write(",".join([*(_heading(str(name)) for name in names), _LAYOUT]) + "\n")
        for block in blocks:
            columns = [
                v.set_dims(block).transpose(*block).values
                if v.size and set(v.dims) <= set(block)
                else np.broadcast_to(np.nan, tuple(block.values()))
                for v in variables
            ]
            for first in range(0, math.prod(block.values()), _ROWS_AT_ONCE):
                cells = (_cells(column.flat[first : first + _ROWS_AT_ONCE]) for column in columns)
                rows = list(map(",".join, zip(*cells, strict=True)))
                noted = [f"{row},{piece}\n" for row, piece in zip(rows, pieces, strict=False)]
                file.write("".join(noted) + ",\n".join([*rows[len(noted) :], ""]))
        file.writelines(f"{',' * len(names)}{piece}\n" for piece in pieces)


def _heading(name: str) -> str:
    return name if name.replace(".", "_").isidentifier() else _cells(np.array([name]))[0]


def read_table(path: Path) -> xr.Dataset:
    """Read what `write_table` wrote."""
    table = _texts(path)
    more = [cell[1:] for cell in table[_LAYOUT].tolist() if cell.startswith(_MORE)]
    layout = json.loads(table[_LAYOUT][0] + "".join(more))
    sizes, described = layout["sizes"], layout["variables"]
    blocks = _blocks((dims for dims, *_ in described.values()), sizes)
    ends = np.cumsum([0, *(math.prod(block.values()) for block in blocks)])
    if len(table) < ends[-1] or table[ends[-1] :].drop(columns=_LAYOUT).ne("").any(axis=None):
        raise InputError(f"it has {len(table):,} rows of the {ends[-1]:,} that were saved.")
    variables = {}
    for name, (dims, dtype, attrs) in described.items():
        i = next(i for i, block in enumerate(blocks) if set(dims) <= set(block))
        cells = table[name].to_numpy()[ends[i] : ends[i + 1]].reshape(tuple(blocks[i].values()))
        whole = xr.Variable(list(blocks[i]), cells)
        own = whole.isel({dim: slice(sizes[dim]) if dim in dims else 0 for dim in blocks[i]})
        if own.size and (own != whole).any():
            raise InputError(f'its column "{name}" is out of step. Were the rows sorted or edited?')
        variables[name] = xr.Variable(
            dims, _values(name, own.transpose(*dims).values, dtype), attrs
        )
    coords = {name: variables.pop(name) for name in layout["coords"]}
    return xr.Dataset(variables, coords, layout["attrs"])


def is_saved_table(path: Path) -> bool:
    """Say whether a CSV file began as a result, and not as a table of the user's own."""
    return _dialect(path)[1] is not None


def _dialect(path: Path) -> tuple[str, str | None]:
    """Return the encoding, and the separator before the column of the layout if there is one."""
    with path.open("rb") as file:
        encoding = unicode_encoding(file.read(200))
    with path.open(encoding=encoding, errors="replace") as file:
        last = re.search(rf'([,;\t]) *"?{_LAYOUT}\b', file.readline())
    return encoding, last[1] if last else None


def _texts(path: Path) -> pd.DataFrame:
    """Return the cells as text, also after a spreadsheet has saved them in its own way."""
    encoding, separator = _dialect(path)
    if not separator:
        raise InputError(
            f'its first row has no column "{_LAYOUT}", so it is not as jf.save wrote it. '
            "For measured data, use jf.read_data."
        )
    # pandas' own parser may miss the last bit of a real.
    options = {"dtype": object, "na_filter": False, "skipinitialspace": True}
    table = pd.read_csv(path, sep=separator, encoding=encoding, **options)
    if separator == ";":  # It goes with a decimal comma.
        table = table.replace(r"^(-?\d+),(\d+(?:[eE][-+]?\d+)?)$", r"\1.\2", regex=True)
    return table.rename(columns=lambda name: name.strip().removeprefix("'"))


def _values(name: str, cells: Shaped[np.ndarray, "*dim"], dtype: str) -> Shaped[np.ndarray, "*dim"]:
    kind, flat = np.dtype(dtype).kind, cells.ravel().tolist()
    try:
        if kind == "b":
            values: Sequence[float | str] = [["FALSE", "TRUE"].index(cell.upper()) for cell in flat]
        elif kind in "iuf":
            values = [float(cell or "nan") if kind == "f" else int(cell) for cell in flat]
        else:
            values = [cell.removeprefix("'") for cell in flat]
    except ValueError:
        raise InputError(f'its column "{name}" has a blank or a value of another kind.') from None
    return np.array(values, dtype).reshape(cells.shape)
