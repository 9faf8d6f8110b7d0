"""The rows of a table of measurements, from text or a workbook, under a header that is searched."""

import contextlib
import csv
import datetime
import io
import itertools
import re
import threading
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from jaxfrac._common.errors import InputError, listed, one_of, unknown
from jaxfrac.files.cells import Content, plain
from jaxfrac.files.rows import COMMENT, Row, Sheet, data_rows
from jaxfrac.files.text import decoded, read_bytes, unicode_encoding

MOST_BYTES = 50_000_000
_MOST_CELLS = 5_000_000
_HEADER_WITHIN, _HEADER_CHARACTERS = 500, 130_000  # rows, and their length in all
_SEPARATORS = (",", ";", "\t", "|", " ")
# Digits are the same in all of these, so the right one is that in which the names are found.
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "mac_roman", "cp850", "cp1253", "cp932", "gbk")
_FILTERING = threading.Lock()


def read_sheet(path: Path, names: Sequence[Sequence[str]], sheet: str | None) -> Sheet:
    """Return the table whose header has one of the alternatives for each of `names`, time first."""
    raw = read_bytes(path, MOST_BYTES, "Keep only the rows and columns to fit")
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("it is an old or encrypted workbook. Save it as .xlsx or CSV.")
    if raw.startswith(b"PK\x03\x04"):
        return _from_workbook(raw, names, sheet)
    if sheet is not None:
        raise InputError("sheet goes with a workbook, and this file is text.")
    if sum(raw.count(mark.encode()) for mark in (*_SEPARATORS[:-1], "\n")) > _MOST_CELLS:
        raise InputError(f"it has over {_MOST_CELLS:,} cells. Keep only those to fit.")
    legacy = unicode_encoding(raw) == "utf-8-sig" and "\ufffd" in raw.decode(errors="replace")
    seen: list[list[str]] = []
    for encoding in _CODE_PAGES if legacy else [unicode_encoding(raw)]:
        lines = decoded(raw, encoding).split("\n")
        for first, last, separator, header in _headers(lines):
            if _has(header, names):
                above = list(_text_rows(lines[:first], 0, separator, strict=False))
                below = list(_text_rows(lines, last, separator, strict=True))
                return data_rows(Sheet(header, below, separator, legacy), above, names[0])
            seen.append(header)
    raise _missing(seen, names, _part_searched(lines))


def _has(header: list[str], names: Sequence[Sequence[str]]) -> bool:
    return _count(header, names) == len(names) and len(header) > 1


def _count(header: list[str], names: Sequence[Sequence[str]]) -> int:
    cells = set(map(plain, header))
    return sum(any(plain(name) in cells for name in choices) for choices in names)


def _part_searched(lines: list[str]) -> str:
    """Return how much of a text is searched for the header, or "" if all of it is."""
    if len("\n".join(lines[:_HEADER_WITHIN])) > _HEADER_CHARACTERS:
        return f"{_HEADER_CHARACTERS:,} characters"
    return f"{_HEADER_WITHIN} rows" if any(lines[_HEADER_WITHIN:]) else ""


def _missing(seen: list[list[str]], names: Sequence[Sequence[str]], searched: str) -> InputError:
    """Return the error for a table without its header, of which `searched` may name a part."""
    limit = f" The header must lie within the first {searched}." if searched else ""
    header = max(seen, key=lambda row: (_count(row, names), len(row) > 1), default=[])
    if not any(header):
        return InputError(f"it begins with empty rows.{limit}" if searched else "it is empty.")
    absent = next((choices[0] for choices in names if not _count(header, [choices])), names[0][0])
    error = unknown(absent, "a column of its header", [cell[:40] for cell in header if cell])
    return InputError(f"{error}{limit}")


def _headers(lines: list[str]) -> Iterator[tuple[int, int, str, list[str]]]:
    """Yield each reading of each early row, after the range of its lines and its separator."""
    early = "\n".join(lines[:_HEADER_WITHIN])[:_HEADER_CHARACTERS].split("\n")
    ordinary = [(i, line) for i, line in enumerate(early) if not COMMENT.match(line)]
    comments = [(i, line) for i, line in enumerate(early) if COMMENT.match(line)][::-1]
    for separators, group in (
        (_SEPARATORS[:-1], ordinary),
        (_SEPARATORS[-1:], ordinary),
        (_SEPARATORS, [(i, line.lstrip("#%/ ")) for i, line in comments]),  # as NumPy writes it
        (_SEPARATORS, comments),  # as with a first column "% cover"
    ):
        for (i, line), separator in itertools.product(group, separators):
            row = next(_text_rows([line, *early[i + 1 : i + 10]], 0, separator, strict=False))
            yield i, i + len(row.lines), separator, list(map(str, row.cells))


def _trimmed(cell: str) -> str:
    cell = cell.strip()
    return cell[1:-1].strip() if len(cell) > 1 and cell[0] + cell[-1] in ("''", "“”") else cell


def _text_rows(lines: list[str], start: int, separator: str, strict: bool) -> Iterator[Row]:
    def tidied(i: int) -> str:
        if separator == " ":
            return lines[i].strip().replace("\t", " ") + "\n"
        return re.sub(rf'" +(?=[{separator}]|$)', '"', lines[i]) + "\n"

    while start < len(lines):
        comment = COMMENT.match(lines[start])  # Its quotation marks need not pair.
        source = map(tidied, range(start, start + 1 if comment else len(lines)))
        paired = strict and not comment
        reader = csv.reader(source, delimiter=separator, skipinitialspace=True, strict=paired)
        try:
            cells = list(map(_trimmed, next(reader)))
        except csv.Error as error:
            raise InputError(f"row {start + 1} has a stray quotation mark ({error}).") from None
        yield Row(start + 1, cells or [""], lines[start : start + reader.line_num])
        start += reader.line_num


def _from_workbook(raw: bytes, names: Sequence[Sequence[str]], wanted: str | None) -> Sheet:
    pages = _pages(raw)
    if wanted is not None:
        pages = {wanted: pages[one_of("a sheet of it", wanted, pages)]}
    found, seen = {}, []
    for title, rows in pages.items():
        for i, row in enumerate(rows[:_HEADER_WITHIN]):
            seen.append([cell if isinstance(cell, str) else plain(cell) for cell in row.cells])
            if _has(seen[-1], names):
                found[title] = Sheet(seen[-1], rows[i + 1 :]), rows[:i]
                break
    if len(found) > 1:
        raise InputError(f"the sheets {listed(found)} all have these columns. Give one as sheet.")
    if not found:
        is_long = any(len(rows) > _HEADER_WITHIN for rows in pages.values())
        raise _missing(seen, names, f"{_HEADER_WITHIN} rows" if is_long else "")
    return data_rows(*found.popitem()[1], names[0])


@contextlib.contextmanager
def _openpyxl_silenced() -> Iterator[None]:
    """Ignore openpyxl's warnings, which concern styles and drawings, and no others.

    `warnings.catch_warnings` would not do. It puts back all filters as it found them, and so undoes
    or prolongs what other threads have done meanwhile. This adds one filter and removes that one.
    """
    with _FILTERING:
        warnings.filterwarnings("ignore", module=r"openpyxl\.\w")
        filters: Any = warnings.filters
        own = filters[0]
        try:
            yield
        finally:
            with contextlib.suppress(ValueError):  # Another thread may have reset the filters.
                filters.remove(own)


def _pages(raw: bytes) -> dict[str, list[Row]]:
    import openpyxl  # Slow to import.

    try:
        if sum(item.file_size for item in zipfile.ZipFile(io.BytesIO(raw)).infolist()) > MOST_BYTES:
            raise InputError(f"it unpacks to over {MOST_BYTES // 10**6} MB. Save the sheet as CSV.")
        with _openpyxl_silenced():
            values = openpyxl.load_workbook(io.BytesIO(raw), data_only=True)
            formulas = openpyxl.load_workbook(io.BytesIO(raw), read_only=True)
            return {page.title: _page(page, formulas[page.title]) for page in values.worksheets}
    except InputError:
        raise
    except Exception as error:  # A damaged workbook raises errors of every kind.
        raise InputError(f"it is damaged, or not an .xlsx workbook ({error}).") from error


def _page(values: Any, formulas: Any) -> list[Row]:  # openpyxl has no types.
    """Return the rows in which something is written. Cells that only have a format do not count."""
    formulas.reset_dimensions()
    typed = {
        (row, column): content
        for row, contents in zip(range(1, values.max_row + 1), formulas.values, strict=False)
        for column, content in enumerate(contents)
        if content is not None
    }
    numbers, width = sorted({row for row, _ in typed}), max((i + 1 for _, i in typed), default=0)
    if len(numbers) * width > _MOST_CELLS:
        raise InputError(f"the sheet {values.title} has over {_MOST_CELLS:,} cells.")
    rows: dict[int, list[Content]] = {row: [""] * width for row in numbers}
    for (row, column), content in typed.items():
        rows[row][column] = _content(values.cell(row, column + 1), content)
    for area in values.merged_cells.ranges:  # A label that spans rows is in each.
        if (area.min_row, column := area.min_col - 1) in typed:
            for row in filter(rows.get, range(area.min_row, area.max_row + 1)):
                rows[row][column] = rows[area.min_row][column]
    return [Row(number, cells) for number, cells in rows.items()]


def _content(cell: Any, typed: object) -> Content:
    value = cell.value
    if value is None:  # A formula that was never calculated shows as its text, and is refused.
        return str(typed) if cell.data_type == "n" else ""
    if isinstance(value, datetime.timedelta):
        return value / datetime.timedelta(days=1)
    if isinstance(value, datetime.datetime):
        return value.isoformat()
    return float(value) if type(value) in (int, float) else str(value).strip()
