"""Numbers and dates as people write them. A column that can be read in two ways is refused."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxfrac.errors import InputError

_MISSING = {"", "na", "n/a", "#n/a", "#na", "<na>", "n.a.", "n.a", "nan", "nat", "null", "none"}
_MISSING |= {"nil", "missing", "-", "--", "–", "—", ".", "..", "?", r"\n"}
_DAYS = (
    "%Y/%m/%d", "%Y.%m.%d", "%Y%m%d", "%d.%m.%Y", "%d.%m.%y", "%d/%m/%Y", "%m/%d/%Y", "%d-%m-%Y",
    "%m-%d-%Y", "%d/%m/%y", "%m/%d/%y", "%d-%m-%y", "%m-%d-%y", "%y-%m-%d", "%d %b %Y", "%d %B %Y",
    "%d-%b-%Y", "%d-%b-%y", "%b %d, %Y", "%B %d, %Y", "%b %d %Y", "%b %Y", "%B %Y", "%m/%Y",
)  # fmt: skip
_CLOCKS = ("", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p")


class Cell(NamedTuple):
    content: Any
    row: int
    column: str

    @property
    def missing(self) -> bool:
        return isinstance(self.content, str) and self.content.casefold() in _MISSING

    def refusal(self, cause: str) -> InputError:
        return InputError(f'row {self.row}, column "{self.column}": "{self.content!s:.40}" {cause}')


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{thousands} '’]\d{{3}})+|[1-9]\d?(?:,\d\d)+,\d{{3}}"
    number = rf"(?:{grouped}|\d+)(?:[{decimal}]\d*)?|[{decimal}]\d+"
    return re.compile(rf"[-+]?(?:{number})(?:[eE][-+]?\d+)?", re.ASCII)


_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def number(content: Any, decimal: str) -> float | None:
    """Return the number that a cell holds if `decimal` is the decimal mark, else None."""
    if isinstance(content, float):
        return content
    text = re.sub("[−–]", "-", content.partition(" #")[0]).strip()
    text = text.removeprefix("'").removeprefix('="').removesuffix('"')  # a spreadsheet's "as text"
    if not _NUMBER[decimal].fullmatch(text) or text.count(decimal) > 1:
        return None
    value = float(re.sub(rf"[^-+\deE{decimal}]", "", text).replace(",", "."))
    return value if np.isfinite(value) else None


def decimal_mark(cells: Sequence[Cell], others: Sequence[Any], separator: str) -> str:
    """Return the one mark with which all `cells` are numbers. `others` may settle a doubt."""
    only: dict[str, Cell] = {}
    doubtful = None
    for cell in (cell for cell in cells if not cell.missing):
        point, comma = (number(cell.content, mark) for mark in ".,")
        if (point is None) != (comma is None):
            only.setdefault("," if point is None else ".", cell)
        elif point != comma and not (separator == "," and "." in cell.content):
            doubtful = doubtful or cell
    if len(only) == 2:
        first, second = sorted(only.values(), key=lambda cell: cell.row)
        raise second.refusal(
            f'has another decimal mark than "{first.content}" in row {first.row}. Use one mark.'
        )
    if only or not doubtful:
        return next(iter(only), ".")
    shown = {mark for x in others for mark in ".," if _only_with(mark, x)}
    if len(shown) != 1:
        raise doubtful.refusal(
            f"may be {number(doubtful.content, '.'):g} or {number(doubtful.content, ','):g}. "
            'Give the decimal mark: decimal="." or decimal=",".'
        )
    return shown.pop()


def _only_with(mark: str, content: Any) -> bool:
    return [x for x in ".," if number(content, x) is not None] == [mark]


def numbers(cells: Sequence[Cell], decimal: str) -> np.ndarray:
    """Return a column's values, with NaN for the missing ones."""
    values = [np.nan if cell.missing else number(cell.content, decimal) for cell in cells]
    if None in values:
        raise cells[values.index(None)].refusal("is not a number. Write NA for a missing one.")
    return np.array(values, float)


def are_dates(cells: Sequence[Cell]) -> bool:
    """Say whether a time column holds dates."""
    if all(
        re.fullmatch(r"(1[6-9]|20)\d\d(0\d|1[012])[0-3]\d(\.0)?", str(x.content)) for x in cells
    ):
        return True
    return all(number(cells[0].content, mark) is None for mark in ".,")


def dates(cells: Sequence[Cell], date_format: str | None) -> Any:
    """Return a column's dates, in the one format that fits them all."""
    texts = pd.Index([str(cell.content).removesuffix(".0") for cell in cells])
    formats = [date_format] if date_format else [day + clock for day in _DAYS for clock in _CLOCKS]
    if not date_format and re.match(r"\d{4}-\d", texts[0]):
        formats = ["ISO8601"]

    def read(texts: Any, form: str) -> Any:
        try:
            return pd.to_datetime(texts, format=form, errors="coerce", utc=True)
        except (ValueError, re.error) as error:
            raise InputError(f'date_format "{form}" is not valid: {error}') from None

    readings = {form: read(texts, form) for form in formats if read(texts[:1], form).notna().all()}
    whole = {form: found for form, found in readings.items() if found.notna().all()}
    if not whole:
        reached = max((found.isna().argmax() for found in readings.values()), default=0)
        what = "a date like those above it" if reached else "a number or a date"
        raise cells[reached].refusal(f'is not {what}. For dates, give a date_format as "%d/%m/%Y".')
    (form, first), *rest = whole.items()
    for other, found in rest:
        if (found != first).any():
            raise cells[(found != first).argmax()].refusal(
                f'may be read in two ways. Give date_format="{form}" or "{other}".'
            )
    return first
