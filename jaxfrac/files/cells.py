"""Numbers and dates as people write them. A column that can be read in two ways is refused."""

import re
import unicodedata
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxfrac._common.errors import InputError
from jaxfrac._common.warnings import DataWarning

_MISSING = {"", "na", "n/a", "#n/a", "#na", "<na>", "n.a.", "n.a", "nan", "nat", "null", "none"}
_MISSING |= {"nil", "missing", "-", "--", "–", "—", ".", "..", "?", r"\n"}
_DAYS = (
    "%Y/%m/%d", "%Y.%m.%d", "%Y%m%d", "%d.%m.%Y", "%d.%m.%y", "%d/%m/%Y", "%m/%d/%Y", "%d-%m-%Y",
    "%m-%d-%Y", "%d/%m/%y", "%m/%d/%y", "%d-%m-%y", "%m-%d-%y", "%y-%m-%d", "%d %b %Y", "%d %B %Y",
    "%d-%b-%Y", "%d-%b-%y", "%b %d, %Y", "%B %d, %Y", "%b %d %Y", "%b %Y", "%B %Y", "%m/%Y",
)  # fmt: skip
_CLOCKS = ("", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p")
_COMPACT_DATE = r"(1[6-9]|20)\d\d(0\d|1[012])[0-3]\d(\.0)?"
_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_FIGURE = re.compile(rf"(?![#%/])(?=.*\d)(?:[\W\d]|(?<=\d)[etz]|[ap]m|{_MONTH})++", re.IGNORECASE)
_DATE_HEADING = r"(?<![a-z])(dates?|datetime|timestamp|datum|fecha)\b|^data$|дата|日付|日期"

Content = str | float  # A workbook's numbers are floats.


class Cell(NamedTuple):
    content: Content
    row: int
    column: str

    @property
    def missing(self) -> bool:
        return isinstance(self.content, str) and self.content.casefold() in _MISSING

    def refusal(self, cause: str) -> InputError:
        return InputError(f'row {self.row}, column "{self.column}": "{self.content!s:.40}" {cause}')


def plain(cell: object) -> str:
    """Return a name without what people do not see as a difference."""
    text = f"{cell:.15g}" if isinstance(cell, float) else str(cell)
    return " ".join(unicodedata.normalize("NFKC", text).casefold().replace("_", " ").split())


def is_figure(content: Content) -> bool:
    """Say whether a cell looks like a number or a date, in any convention."""
    return bool(_FIGURE.fullmatch(str(content)))


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{thousands} '’]\d{{3}})+|[1-9]\d?(?:,\d\d)+,\d{{3}}"
    number = rf"(?:{grouped}|\d+)(?:[{decimal}]\d*)?|[{decimal}]\d+"
    return re.compile(rf"[-+]?(?:{number})(?:[eE][-+]?\d+)?", re.ASCII)


_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def number(content: Content, decimal: str) -> float | None:
    """Return the number that a cell holds if `decimal` is the decimal mark, else None."""
    if isinstance(content, float):
        return content
    text = " ".join(re.sub("[−–]", "-", content.partition(" #")[0]).split())
    text = text.removeprefix("'").removeprefix('="').removesuffix('"')  # a spreadsheet's "as text"
    if not _NUMBER[decimal].fullmatch(text) or text.count(decimal) > 1:
        return None
    value = float(re.sub(rf"[^-+\deE{decimal}]", "", text).replace(",", "."))
    return value if np.isfinite(value) else None


def decimal_mark(cells: Sequence[Cell], others: Sequence[Content], separator: str) -> str:
    """Return the one mark with which all `cells` are numbers. `others` may settle a doubt."""
    only: dict[str, Cell] = {}
    doubtful = None
    for cell in (cell for cell in cells if not cell.missing):
        point, comma = (number(cell.content, mark) for mark in ".,")
        if (point is None) != (comma is None):
            only.setdefault("," if point is None else ".", cell)
        elif point != comma and not (separator == "," and "." in str(cell.content)):
            doubtful = doubtful or cell
    if len(only) == 2:
        first, second = sorted(only.values(), key=lambda cell: cell.row)
        raise second.refusal(
            f'has another decimal mark than "{first.content}" in row {first.row}. Use one mark.'
        )
    if only or not doubtful:
        return next(iter(only), ".")
    readable = ([mark for mark in ".," if number(x, mark) is not None] for x in others)
    shown = {marks[0] for marks in readable if len(marks) == 1}
    if len(shown) != 1:
        raise doubtful.refusal(
            f"may be {number(doubtful.content, '.'):g} or {number(doubtful.content, ','):g}. "
            'Give the decimal mark: decimal="." or decimal=",".'
        )
    return shown.pop()


def numbers(cells: Sequence[Cell], decimal: str) -> Float[np.ndarray, " row"]:
    """Return a column's values, with NaN for the missing ones."""
    values = [np.nan if cell.missing else number(cell.content, decimal) for cell in cells]
    if None in values:
        raise cells[values.index(None)].refusal("is not a number. Write NA for a missing one.")
    return np.array(values, float)


def are_dates(cells: Sequence[Cell]) -> bool:
    """Say whether a time column holds dates."""
    compact = all(re.fullmatch(_COMPACT_DATE, str(cell.content)) for cell in cells)
    return compact or all(number(cells[0].content, mark) is None for mark in ".,")


def are_serial_dates(heading: str, times: Float[np.ndarray, " row"]) -> bool:
    """Say whether numbers are a spreadsheet's dates, which count days from 1900. Warn if unsure."""
    name = plain(re.sub("(?<=[a-z])(?=[A-Z])", " ", heading))
    if re.search(_DATE_HEADING, name) and not re.search("julian|since|after|from|days", name):
        return times.min() > 3000 and times.max() < 80_000  # Years and days of a year are less.
    recent = times.min() > 32_874 and times.max() < 54_789  # 1990 to 2050
    if recent and name in ("t", "time", "day", "week", "month") and (times % 10).any():
        warnings.warn(
            f'"{heading}" is read as numbers, but {times[0]:g} may be a date from a spreadsheet. '
            'If so, call the column "date". If not, add the unit to its name.',
            DataWarning,
            stacklevel=2,
        )
    return False


def dates(cells: Sequence[Cell], date_format: str | None) -> pd.DatetimeIndex:
    """Return a column's dates, in the one format that fits them all."""
    texts = pd.Index([str(cell.content).removesuffix(".0") for cell in cells])
    formats = [date_format] if date_format else [day + clock for day in _DAYS for clock in _CLOCKS]
    if not date_format and re.match(r"\d{4}-\d", texts[0]):
        formats = ["ISO8601"]

    def read(texts: pd.Index, form: str) -> pd.DatetimeIndex:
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
