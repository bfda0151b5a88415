"""Find a table's header, and split the rows below it into columns."""

import re
from collections.abc import Sequence

import numpy as np

from .._data.units import time_unit
from .._errors import DataError
from . import dates
from .column import Cell, Column, Faulty, is_missing, is_number, option, undressed
from .sheets import Sheet
from .vocabulary import kind_of, normal

SEARCHED = 50


def is_value(cell: Cell) -> bool:
    if not isinstance(cell, str):
        return is_number(cell)
    number, _, unit = undressed(cell)
    return (
        (is_number(number) and bool(not unit or time_unit(unit)))
        or dates.is_date(cell)
        or bool(dates.clock(cell))
    )


def find_header(sheet: Sheet, named: Sequence[str]) -> tuple[int, int]:
    """Which row is the header (-1 for none), and how many of its names are known."""
    rows, wanted = sheet.rows[:SEARCHED], set(map(normal, named))

    def known(row: list[Cell]) -> int:
        return sum(isinstance(x, str) and (normal(x) in wanted or bool(kind_of(x))) for x in row)

    numeric = [any(map(is_value, row)) for row in rows]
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
        return best, scores[best]
    width = np.median([len(row) for row in rows])
    return next((i for i, row in enumerate(rows) if numeric[i] and len(row) >= width), 1) - 1, 0


def _is_data(row: list[Cell]) -> bool:
    return any(isinstance(x, str) and re.match(r"\W?\d", x) for x in row)


def names_of(sheet: Sheet, at: int, notes: list[str]) -> list[str]:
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
        return [str(i + 1) for i in range(max(map(len, rows)))]
    names = ["" if isinstance(x, Faulty) else str(x) for x in sheet.rows[at]]
    # R writes the name of each row before it, with no heading.
    labelled = sheet.quotes_rows and all(len(row) == len(names) + 1 for row in rows)
    return ["", *names] if labelled else names


def columns_of(sheet: Sheet, named: Sequence[str], notes: list[str]) -> list[Column]:
    at = find_header(sheet, named)[0]
    names = names_of(sheet, at, notes)
    rows, lines = sheet.rows[at + 1 :], np.array(sheet.lines[at + 1 :])
    if gaps := int((np.diff([sheet.lines[max(at, 0)], *lines]) > 1).sum()):
        notes.append(f"empty lines passed over in {gaps} place{'s' * (gaps > 1)}")
    if max(map(len, rows)) > len(names):
        line = lines[[len(row) > len(names) for row in rows].index(True)]
        raise DataError(
            f"Line {line} has more cells than the header's {len(names)}. Name every column, put "
            f"quotes round a number that holds a comma, or set {option('separator')}."
        )
    return [
        Column.of(name, [row[i] if i < len(row) else "" for row in rows], lines)
        for i, name in enumerate(names)
    ]
