"""Which rows of a table are data. One that reads as data is never left out without a word."""

import re
import warnings
from collections.abc import Sequence
from typing import NamedTuple

from jaxfrac._common.errors import InputError, listed
from jaxfrac._common.warnings import DataWarning
from jaxfrac.files.cells import Content, is_figure, plain

COMMENT = re.compile(r"\s*(#(?!N/?A\b|[A-Z/0]+[!?])|//|%)")  # but not a spreadsheet's #REF!


class Row(NamedTuple):
    number: int
    cells: Sequence[Content]
    lines: Sequence[str] = ("",)  # as a text file has it

    @property
    def quoted(self) -> bool:
        return self.lines[0].lstrip().startswith('"')

    @property
    def in_workbook(self) -> bool:
        return not self.lines[0]


class Sheet(NamedTuple):
    header: list[str]
    rows: list[Row]
    separator: str = ""
    legacy: bool = False  # whether its code page is a guess

    def place(self, name: str) -> int:
        """Return the index of a column. Letter case counts only if it has to."""
        found = [i for i, cell in enumerate(self.header) if cell == name]
        found = found or [i for i, cell in enumerate(self.header) if plain(cell) == plain(name)]
        if len(found) > 1:
            raise InputError(f'{len(found)} columns are called "{name}". Rename all but one.')
        return found[0]


def data_rows(table: Sheet, above: list[Row], times: Sequence[str]) -> Sheet:
    """Return the table without comments, notes and repeats of its header."""
    header, names = table.header, list(map(plain, table.header))
    time = table.place(next(name for name in times if plain(name) in names))
    width = max(i + 1 for i, cell in enumerate(header) if cell)

    def is_data(cells: Sequence[Content]) -> bool:
        return len(cells) >= width and is_figure(cells[time]) and sum(map(is_figure, cells)) > 1

    def is_note(first: Content, *rest: Content) -> bool:
        if not isinstance(first, str) or any(cell != "" for cell in rest) or is_figure(first):
            return False
        apart = (cells for mark in ",;\t| " if len(cells := first.split(mark)) == width)
        return first[:4].strip("* ").isalpha() and not any(map(is_data, apart))

    rows = [row for row in table.rows if any(x != "" for x in row.cells) and row.cells != header]
    rows = _without_comments(rows, time, width)
    while rows and is_note(*rows[-1].cells):
        rows.pop()
    for row in rows:
        if not is_data(row.cells) and set(names) - {""} <= set(map(plain, row.cells)):
            raise InputError(f"row {row.number} is a header unlike the first. Keep to one header.")
        if len(row.lines) > 1 and sum(is_data(x.split(table.separator)) for x in row.lines) > 1:
            _warn([row], "a quotation runs on over lines that read as data. Close it to read them")
    early = _without_comments([row for row in above if is_data(row.cells)], time, width)
    _warn(early, "left out, being above the header. Move the header up to read them")
    return table._replace(rows=_aligned(header, width, rows) if table.separator else rows)


def _warn(rows: list[Row], what: str) -> None:
    if rows:
        warnings.warn(
            f"Row(s) {listed((row.number for row in rows), 8)}: {what}.", DataWarning, stacklevel=2
        )


def _without_comments(rows: list[Row], time: int, width: int) -> list[Row]:
    """Drop the rows that start with a comment mark, unless it is part of a label such as #1."""
    labels = {plain(row.cells[0]) for row in rows if not COMMENT.match(str(row.cells[0]))}
    numbered = labels and all(map(is_figure, labels))
    comments, dropped, doubtful = set(), [], []
    for row in (row for row in rows if COMMENT.match(str(row.cells[0]))):
        label = COMMENT.sub("", str(row.cells[0]), count=1)
        figures = [i for i, cell in enumerate(row.cells) if i and is_figure(cell)]
        if not (time in figures or figures and len(row.cells) >= width):
            comments.add(row.number)
        elif row.quoted or re.fullmatch("##+", label):  # A narrow column exports as ####.
            continue
        elif time == 0:  # No time starts with a mark.
            comments.add(row.number)
        elif row.in_workbook and str(row.cells[0]).startswith("%"):  # There it means per cent.
            continue
        elif plain(label) in labels or (numbered and is_figure(label)):
            comments.add(row.number)
            dropped.append(row)
        elif is_figure(label):  # as in "#7" or "% 10"
            continue
        elif not label[:1].strip() and not row.in_workbook:  # A workbook has no way to quote it.
            comments.add(row.number)
            dropped.append(row)
        elif labels and (not row.in_workbook or not label[:1].strip()):
            doubtful.append(row)
    _warn(dropped, "left out as comments, but they read as data. Remove the mark to keep one")
    remedy = "Rename" if any(row.in_workbook for row in doubtful) else "Quote"
    _warn(
        doubtful, f"read as data, but they start like comments. {remedy} the first cell, or delete"
    )
    return [row for row in rows if row.number not in comments]


def _aligned(header: list[str], width: int, rows: list[Row]) -> list[Row]:
    """Return a text file's rows with a cell for each column."""
    if rows and all(len(row.cells) == len(header) + 1 for row in rows):
        # R's write.table gives the column of row names no heading.
        labels, counted = [str(row.cells[0]) for row in rows], map(str, range(1, len(rows) + 1))
        quoted, text = all(row.quoted for row in rows), "".join(row.lines[0] for row in rows)
        named = quoted or labels == list(counted) or all(x[:1].isalpha() for x in labels)
        if named and any(row.cells[-1] for row in rows):
            if not quoted and "," in text and "." not in text:
                raise InputError(
                    f"row {rows[0].number} has a cell more than the header. Is the first a row's "
                    "name, or does a decimal comma split a number? Name the column, or quote the "
                    "number."
                )
            rows = [row._replace(cells=row.cells[1:]) for row in rows]
    for number, cells, _ in rows:
        if len(cells) < width or any(cells[len(header) :]):
            raise InputError(
                f"row {number} has {len(cells)} cell(s), but the header has {width} "
                f"({listed(header[:width], 8)}). Put a number with a comma in quotes, and write NA "
                "for a missing one."
            )
    return rows
