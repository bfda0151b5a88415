"""Dates and clock durations, as seconds."""

import datetime as dt
import re
from collections.abc import Sequence

import numpy as np

from .column import Cell, Column, is_missing, option
from .numbers import EMPTY
from .vocabulary import normal

_CLOCK = re.compile(r"(?:(\d+) ?(?:d|days?),? ?)?(\d+):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?")
_NUMERIC = re.compile(r"(\d{1,4})([-/.]) ?(\d{1,2})\2 ?(\d{1,4})\.?(?:[ T,]+(\d.*))?")
_WORDED = re.compile(
    r"(?i)(?=.*\d)(.*[\W\d])?(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec).*\d.*"
)
_EPOCH = dt.datetime(1899, 12, 30)  # From which spreadsheets count days.


def clock(cell: Cell) -> float | None:
    if not (found := isinstance(cell, str) and _CLOCK.fullmatch(cell)):
        return None
    days, hours, minutes, seconds = (float((x or "0").replace(",", ".")) for x in found.groups())
    return ((24 * days + hours) * 60 + minutes) * 60 + seconds


def is_date(cell: Cell) -> bool:
    short = isinstance(cell, str) and len(cell) < 50
    numeric = short and _NUMERIC.fullmatch(str(cell))
    # Thousands in groups are no date.
    return bool((numeric and len(numeric[4]) != 3) or (short and _WORDED.fullmatch(str(cell))))


def holds_dates(column: Column, named: bool = False) -> bool:
    """Numbers count if they are spreadsheet dates or yyyymmdd, and said to be dates."""
    if not column.is_numeric:
        return column.mostly(is_date)
    x = column.rough[~np.isnan(column.rough)]
    plausible = ((x > 15_000) & (x < 75_000)) | ((x > 19_000_100) & (x < 22_000_000))
    said = re.search(r"date|\bon$|installed|removed", normal(column.name))
    return bool((said or (named and column.kind != "bounds")) and plausible.all())


def day_comes_first(columns: Sequence[Column], notes: list[str]) -> bool | None:
    """As any date shows whose day is past the twelfth. None if the order cannot matter."""
    shown: dict[bool, str] = {}
    unsure = None
    for column in columns:
        for cell in column.distinct:
            if (found := isinstance(cell, str) and _NUMERIC.fullmatch(cell)) and len(found[1]) < 4:
                first, second = int(found[1]), int(found[3])
                if max(first, second) > 12:
                    shown.setdefault(first > 12, found[0])
                elif first != second:
                    unsure = unsure or (column, cell)
                if len(shown) == 2:
                    problem = f"{shown[True]!r} has the day first, but {shown[False]!r} the month."
                    row = column.cells.tolist().index(cell)
                    raise column.refuse(row, f"{problem} Write all the dates one way.")
    if unsure and not shown:
        raise unsure[0].refuse(
            unsure[0].cells.tolist().index(unsure[1]),
            f"{unsure[1]!r} could have the day or the month first. Set dayfirst=True (--dayfirst) "
            "or dayfirst=False (--no-dayfirst).",
        )
    notes.extend(f"{'day' if order else 'month'} first" for order in shown)
    return next(iter(shown), None)


def _parsed(text: str, dayfirst: bool | None) -> dt.datetime:
    from dateutil import parser

    if found := _NUMERIC.fullmatch(text):
        a, b, c = int(found[1]), int(found[3]), int(found[4])
        if len(found[1]) < 4 and dayfirst is None and a != b and max(a, b) <= 12:
            raise ValueError("the day or the month could be first: write it as 2024-01-31")
        swap = a > 12 if dayfirst is None else dayfirst
        year, month, day = (a, b, c) if len(found[1]) == 4 else (c, b, a) if swap else (c, a, b)
        year += 0 if year > 99 else 2000 if year < 69 else 1900
        text = f"{dt.date(year, month, day)} {found[5] or ''}".strip()
    try:
        return dt.datetime.fromisoformat(text)
    except ValueError:
        defaults = dt.datetime(2000, 1, 1), dt.datetime(2004, 3, 2)
        first, second = (parser.parse(text, default=x) for x in defaults)
    if first != second:
        raise ValueError("it lacks a day, a month or a year")
    return first


def instant(cell: Cell, dayfirst: bool | None) -> float:
    """Seconds since the epoch, or NaN for an empty cell."""
    if is_missing(cell) or cell == "*":
        return np.nan
    text = cell if isinstance(cell, str) else f"{cell:.15g}"
    if re.fullmatch(r"\d{5}([.,]\d*)?", text):
        return 86_400 * float(text.replace(",", "."))
    try:
        if not (is_date(text) or re.fullmatch(r"\d{8}", text)):
            raise ValueError("write it as 2024-01-31")
        moment = _parsed(text, dayfirst)
    except (ValueError, OverflowError) as error:
        raise ValueError(f"{cell!r:.60} is not a date ({error}). Correct it.") from None
    if moment.year >= 2099:  # Databases write 9999-12-31 and the like for "not yet".
        return np.nan
    offset = moment.utcoffset() or dt.timedelta()
    return (moment.replace(tzinfo=None) - offset - _EPOCH).total_seconds()


def instants(column: Column, dayfirst: bool | None, required: bool = False) -> np.ndarray:
    column.check()
    found = column.each(lambda x: instant(x, dayfirst), float)
    if required and np.isnan(found).any():
        raise column.refuse(int(np.isnan(found).argmax()), EMPTY)
    return found


UNTIL = f"Give the date to which such units have run with {option('until')}."
