"""Find a table's header, and split the rows below it into columns."""

import re
from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np

from .._data.units import time_unit
from .._errors import DataError
from . import dates
from . import vocabulary as words
from .column import Cell, Column, Faulty, is_missing, is_number, option, undressed
from .sheets import Sheet
from .vocabulary import bracketed, kind_of, normal

SEARCHED = 50
_STATUSES = words.FAILED | words.RUNNING


class Header(NamedTuple):
    names: list[str]  # With the unit in brackets, where a row below gives one.
    headings: list[str]  # As they were written.
    first: int  # Which of the sheet's rows is the first of data.


def is_value(cell: Cell) -> bool:
    if not isinstance(cell, str):
        return is_number(cell)
    number, _, unit = undressed(cell)
    return (
        (is_number(number) and bool(not unit or time_unit(unit)))
        or dates.is_date(cell)
        or bool(dates.clock(cell))
    )


def _unit(cell: Cell) -> str:
    """The unit of measure that a cell holds, or "" if it holds something else."""
    if not isinstance(cell, str) or is_missing(cell):
        return ""
    if found := re.fullmatch(r"[(\[](.*)[)\]]", cell):
        return found[1].strip()
    usual = re.fullmatch(f"{words.MEASURED}|{words.UNITS}", cell.casefold())
    return cell if usual or time_unit(cell) else ""


def _holds_units(rows: Sequence[list[Cell]]) -> bool:
    """Whether the first row gives the units of the values in the rows below it."""
    if len(rows) < 2 or any(map(is_value, rows[0])):
        return False
    over_values = False
    for i, cell in enumerate(rows[0]):
        below = [row[i] for row in rows[1:SEARCHED] if i < len(row) and not is_missing(row[i])]
        if any(map(is_value, below)) and _unit(cell):
            over_values = True
        elif not is_missing(cell) and (cell in below or not _unit(cell)):
            return False
    return over_values


def _places_of_statuses(row: list[Cell]) -> set[int]:
    """Which of its cells hold a word such as "Fail" or "Running"."""
    return {i for i, x in enumerate(row) if isinstance(x, str) and normal(x) in _STATUSES}


def find_header(sheet: Sheet, named: Sequence[str]) -> tuple[int, int]:
    """Which row is the header (-1 for none), and how many of its names are known."""
    rows, wanted = sheet.rows[:SEARCHED], set(map(normal, named))

    def known(row: list[Cell]) -> int:
        return sum(isinstance(x, str) and (normal(x) in wanted or bool(kind_of(x))) for x in row)

    numeric = [any(map(is_value, row)) for row in rows]
    status_columns = {i for row in compress(rows, numeric) for i in _places_of_statuses(row)}
    for i in range(1, len(rows)):
        # A row that lacks its time is not the header, though "Fail" is a known word.
        if not numeric[i] and known(rows[i]) <= 1 and len(rows[i - 1]) >= max(2, len(rows[i])):
            numeric[i] = bool(_places_of_statuses(rows[i]) & status_columns)
    # The header is above the values, so not in a footnote.
    last = max((i for i, x in enumerate(numeric) if x), default=len(rows))
    scores = [0 if numeric[i] or i > last else known(row) for i, row in enumerate(rows)]
    if max(scores):
        best = scores.index(max(scores))
        # A title may use a known word too.
        while scores[best + 1 : best + 2] == [scores[best]] and not _is_data(rows[best + 1]):
            best += 1
        if best + 1 < len(rows) and not numeric[best + 1] and len(rows[best + 1]) > len(rows[best]):
            best += 1
        # Units such as "hours" are known words too, but the names are in the row above them.
        if best and not numeric[best - 1] and len(rows[best - 1]) >= max(2, len(rows[best])):
            is_header = not scores[best - 1] and scores[best] == len(rows[best - 1])
            is_named = any(normal(x) in wanted for x in rows[best])
            if not is_header and not is_named and _holds_units(rows[best:]):
                return best - 1, max(scores)
        return best, scores[best]
    width = np.median([len(row) for row in rows])
    at = next((i for i, row in enumerate(rows) if numeric[i] and len(row) >= width), 1) - 1
    # The first rows of data may be short, as when their units have no end date yet.
    at = next((i for i in range(at, -1, -1) if not numeric[i] and len(rows[i]) >= width), at)
    if at > 0 and len(rows[at - 1]) >= len(rows[at]) and _holds_units(rows[at:]):
        at -= 1
    return at, 0


def _is_data(row: list[Cell]) -> bool:
    return any(isinstance(x, str) and re.match(r"\W?\d", x) for x in row)


def names_of(sheet: Sheet, named: Sequence[str], notes: list[str]) -> Header:
    at = find_header(sheet, named)[0]
    for row, line in zip(sheet.rows[: at + 1], sheet.lines, strict=False):
        if all(is_number(x) or is_missing(x) for x in row) or (
            len(row) == 1 and re.fullmatch(r"[<>]?[\d.,]+\s?\S{0,2}", str(row[0]))
        ):
            raise DataError(
                f"Line {line}: {row[0]!r} is neither a heading nor a row of the table. Correct it."
            )
    if at > 0:
        notes.append(f"header in line {sheet.lines[at]}")
    rows = sheet.rows[at + 1 :]
    if not rows:
        raise DataError("There are no rows of data below the header.")
    if at < 0:
        names = [str(i + 1) for i in range(max(map(len, rows)))]
        return Header(names, names, 0)
    names = ["" if isinstance(x, Faulty) else str(x) for x in sheet.rows[at]]
    if len(rows[0]) <= len(names) and _holds_units(rows[:SEARCHED]):
        headings = names.copy()
        for i, unit in enumerate(map(_unit, rows[0])):
            if unit and not bracketed(names[i]):
                names[i] = f"{names[i]} ({unit})" if names[i] else unit
        notes.append(f"units in line {sheet.lines[at + 1]}")
        return Header(names, headings, at + 2)
    # R writes the name of each row before it, with no heading.
    labelled = sheet.quotes_rows and all(len(row) == len(names) + 1 for row in rows)
    names = ["", *names] if labelled else names
    return Header(names, names, at + 1)


def check_width(sheet: Sheet, first: int, width: int) -> None:
    """Refuse a row of data that is wider than the header."""
    for row, line in zip(sheet.rows[first:], sheet.lines[first:], strict=True):
        if len(row) > width:
            remedy = "Name every column"
            if sheet.separator == ",":
                remedy += ", put quotes round a number that holds a comma"
            if sheet.separator:
                remedy += f", or set {option('separator')}"
            raise DataError(f"Line {line} has more cells than the header's {width}. {remedy}.")


def columns_of(sheet: Sheet, named: Sequence[str], notes: list[str]) -> list[Column]:
    names, headings, first = names_of(sheet, named, notes)
    rows, lines = sheet.rows[first:], np.array(sheet.lines[first:])
    if gaps := int((np.diff([sheet.lines[max(first - 1, 0)], *lines]) > 1).sum()):
        notes.append(f"empty lines passed over in {gaps} place{'s' * (gaps > 1)}")
    check_width(sheet, first, len(names))
    columns = [
        Column.of(name, [row[i] if i < len(row) else "" for row in rows], lines)
        for i, name in enumerate(names)
    ]
    for column, heading in zip(columns, headings, strict=True):
        column.heading = heading
    return columns
