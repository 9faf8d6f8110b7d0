"""The rows of a table of measurements, from text or a workbook, under a header that is searched."""

import csv
import datetime
import io
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from jaxfrac.errors import InputError, listed, one_of, unknown
from jaxfrac.files.text import decoded, read_bytes, unicode_encoding

MOST_BYTES = 50_000_000
_MOST_CELLS = 5_000_000
_HEADER_WITHIN, _HEADER_CHARACTERS = 500, 130_000  # rows, and their length in all
_SEPARATORS = (",", ";", "\t", "|", " ")
# Digits are the same in all of these, so the right one is that in which the names are found.
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "mac_roman", "cp850", "cp1253", "cp932", "gbk")
_COMMENT = re.compile(r"""\s*"?\s*(#(?!N/?A|DIV|VALUE|REF|NUM|NAME|NULL)|//|%)""")

Row = tuple[int, list[Any]]  # its number in the file, and its cells: text, or a workbook's floats


class Sheet(NamedTuple):
    header: list[str]
    rows: list[Row]
    separator: str = ""

    def place(self, name: str) -> int:
        """Return the index of a column. Letter case counts only if it has to."""
        found = [i for i, cell in enumerate(self.header) if cell == name]
        found = found or [i for i, cell in enumerate(self.header) if plain(cell) == plain(name)]
        if len(found) > 1:
            raise InputError(f'{len(found)} columns are called "{name}". Rename all but one.')
        return found[0]


def plain(cell: Any) -> str:
    """Return a name without what people do not see as a difference."""
    text = f"{cell:.15g}" if isinstance(cell, float) else str(cell)
    return " ".join(unicodedata.normalize("NFKC", text).casefold().replace("_", " ").split())


def read_sheet(path: Path, names: Sequence[Sequence[str]], sheet: Any) -> Sheet:
    """Return the table whose header has one of the alternatives for each of `names`."""
    raw = read_bytes(path, MOST_BYTES, "Keep only the rows and columns to fit")
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("it is an old or encrypted workbook. Save it as .xlsx or CSV.")
    if raw.startswith(b"PK\x03\x04"):
        return _from_workbook(raw, names, sheet)
    if sheet is not None:
        raise InputError("sheet goes with a workbook, and this file is text.")
    if sum(raw.count(mark.encode()) for mark in (*_SEPARATORS[:-1], "\n")) > _MOST_CELLS:
        raise InputError(f"it has over {_MOST_CELLS:,} cells. Keep only those to fit.")
    encodings = [unicode_encoding(raw)]
    if encodings == ["utf-8-sig"] and "\ufffd" in raw.decode(errors="replace"):
        encodings = list(_CODE_PAGES)
    seen: list[list[str]] = []
    for encoding in encodings:
        lines = decoded(raw, encoding).split("\n")
        for number, separator, header in _headers(lines):
            if _has(header, names):
                rows = _aligned(header, _text_rows(lines, number, separator), lines)
                return Sheet(header, rows, separator)
            seen.append(header)
    raise _missing(seen, names)


def _has(header: list[str], names: Sequence[Sequence[str]]) -> bool:
    return _count(header, names) == len(names) and len(header) > 1


def _count(header: list[str], names: Sequence[Sequence[str]]) -> int:
    cells = set(map(plain, header))
    return sum(any(plain(name) in cells for name in choices) for choices in names)


def _missing(seen: list[list[str]], names: Sequence[Sequence[str]]) -> InputError:
    def likeness(row: list[str]) -> tuple[int, bool]:
        return _count(row, names), len(row) > 1

    header = max(seen, key=likeness, default=[])
    if not any(header):
        return InputError("it is empty.")
    absent = next((choices[0] for choices in names if not _count(header, [choices])), names[0][0])
    return unknown(absent, "a column of its header", [cell[:40] for cell in header if cell])


def _headers(lines: list[str]) -> Iterator[tuple[int, str, list[str]]]:
    """Yield each reading of each early line. A header may be a comment, as NumPy writes it."""
    early = list(enumerate("\n".join(lines[:_HEADER_WITHIN])[:_HEADER_CHARACTERS].split("\n"), 1))
    ordinary = [(number, line) for number, line in early if not _COMMENT.match(line)]
    comments = [(n, line.lstrip("#%/ ")) for n, line in early if _COMMENT.match(line)]
    for separators, group in (
        (_SEPARATORS[:-1], ordinary),
        (_SEPARATORS[-1:], ordinary),
        (_SEPARATORS, comments[::-1]),
    ):
        for number, line in group:
            for separator in separators if line.strip() else ():
                cells: list[str] = next(_reader([line], separator, strict=False), [])
                yield number, separator, [_trimmed(cell) for cell in cells]


def _trimmed(cell: str) -> str:
    cell = cell.strip()
    return cell[1:-1].strip() if len(cell) > 1 and cell[0] + cell[-1] in ("''", "“”") else cell


def _reader(lines: list[str], separator: str, strict: bool) -> Any:
    if separator == " ":
        lines = [line.strip().replace("\t", " ") for line in lines]
    tidied = (re.sub(rf'" +(?=[{separator}]|$)', '"', line) + "\n" for line in lines)
    source = (line + "\n" for line in lines) if separator == " " else tidied
    return csv.reader(source, delimiter=separator, skipinitialspace=True, strict=strict)


def _text_rows(lines: list[str], header: int, separator: str) -> list[Row]:
    body = ["" if _COMMENT.match(line) else line for line in lines[header:]]
    reader, rows = _reader(body, separator, strict=True), []
    number = header + 1
    try:
        for cells in reader:
            rows.append((number, [_trimmed(cell) for cell in cells]))
            number = header + reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"row {number} has a stray quotation mark ({error}).") from None
    return rows


def _aligned(header: list[str], rows: list[Row], lines: list[str] | None = None) -> list[Row]:
    """Return the rows that hold data, each with a cell for each column."""
    rows = [row for row in rows if any(cell != "" for cell in row[1]) and row[1] != header]
    while rows and _is_note(rows[-1][1]):
        rows.pop()
    width = max(i + 1 for i, cell in enumerate(header) if cell)
    if lines and rows and all(len(cells) == len(header) + 1 for _, cells in rows):
        # R's write.table gives the column of row names no heading.
        labels, counted = [cells[0] for _, cells in rows], map(str, range(1, len(rows) + 1))
        quoted = all(lines[number - 1].startswith('"') for number, _ in rows)
        named = quoted or labels == list(counted) or all(x[:1].isalpha() for x in labels)
        if named and any(cells[-1] for _, cells in rows):
            if (
                not quoted
                and any("," in line for line in lines)
                and not any("." in x for x in lines)
            ):
                raise InputError(
                    f"row {rows[0][0]} has a cell more than the header. Is the first a row's name, "
                    "or does a decimal comma split a number? Name the column, or quote the number."
                )
            rows = [(number, cells[1:]) for number, cells in rows]
    for number, cells in rows if lines else ():
        if len(cells) < width or any(cells[len(header) :]):
            raise InputError(
                f"row {number} has {len(cells)} cell(s), but the header has {width} "
                f"({listed(header[:width], 8)}). Put a number with a comma in quotes, and write NA "
                "for a missing one."
            )
    return rows


def _is_note(cells: list[Any]) -> bool:
    filled = [cell for cell in cells if cell != ""]
    return (
        filled == cells[:1] and isinstance(filled[0], str) and filled[0][:4].strip("* ").isalpha()
    )


def _from_workbook(raw: bytes, names: Sequence[Sequence[str]], wanted: Any) -> Sheet:
    pages = _pages(raw)
    if wanted is not None:
        pages = {wanted: pages[one_of("a sheet of it", wanted, pages)]}
    found, seen = {}, []
    for title, rows in pages.items():
        for i, (_, cells) in enumerate(rows[:_HEADER_WITHIN]):
            seen.append([cell if isinstance(cell, str) else plain(cell) for cell in cells])
            if _has(seen[-1], names):
                body = [row for row in rows[i + 1 :] if not _COMMENT.match(str(row[1][0]))]
                found[title] = Sheet(seen[-1], _aligned(seen[-1], body))
                break
    if len(found) > 1:
        raise InputError(f"the sheets {listed(found)} all have these columns. Give one as sheet.")
    if not found:
        raise _missing(seen, names)
    return next(iter(found.values()))


def _pages(raw: bytes) -> dict[str, list[Row]]:
    import openpyxl  # Slow to import.

    try:
        if sum(item.file_size for item in zipfile.ZipFile(io.BytesIO(raw)).infolist()) > MOST_BYTES:
            raise InputError(f"it unpacks to over {MOST_BYTES // 10**6} MB. Save the sheet as CSV.")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # They concern styles.
            books = [openpyxl.load_workbook(io.BytesIO(raw), data_only=x) for x in (True, False)]
    except InputError:
        raise
    except Exception as error:  # A damaged workbook raises errors of every kind.
        raise InputError(f"it is damaged, or not an .xlsx workbook ({error}).") from error
    pages = {}
    for page, formulas in zip(*(book.worksheets for book in books), strict=True):
        if page.max_row * page.max_column > _MOST_CELLS:
            raise InputError(f"the sheet {page.title} has over {_MOST_CELLS:,} cells.")
        rows = zip(page.values, formulas.values, strict=False)
        cells = [list(map(_cell, values, typed)) for values, typed in rows]
        for area in page.merged_cells.ranges:
            for row in cells[area.min_row : area.max_row]:  # A label that spans rows is in each.
                row[area.min_col - 1] = cells[area.min_row - 1][area.min_col - 1]
        pages[page.title] = list(enumerate(cells, 1))
    return pages


def _cell(value: Any, typed: Any) -> Any:
    if value is None:  # A formula that was never calculated shows as its text, and is refused.
        return "" if typed is None else str(typed)
    if isinstance(value, datetime.datetime):
        return value.isoformat()
    return float(value) if type(value) in (int, float) else str(value).strip()
