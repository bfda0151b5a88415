"""Dates and clock durations, as seconds."""

import datetime as dt
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from . import vocabulary as words
from .column import Cell, Column, is_missing, option
from .vocabulary import normal

_CLOCK = re.compile(r"(?:(\d+) ?(?:d|days?),? ?)?(\d+):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?")
_NUMERIC = re.compile(r"(\d{1,4})([-/.]) ?(\d{1,2})\2 ?(\d{1,4})\.?(?:[ T,]+(\d.*))?")
_WORDED = re.compile(
    r"(?i)(?=.*\d)(.*[\W\d])?(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec).*\d.*"
)
# As in "UTC+01:00" and "GMT+0100 (Central European Time)", which are an hour ahead of UTC.
_OFFSET = re.compile(
    r"(?i)\(?(?:UTC?|GMT) ?([-+\u2212]) ?(\d\d?)(?::?(\d\d))?\)?(?: \(.*\))?(?=\s|$)"
)
_ZONE_NAME = re.compile(r"(?<=[\d ])(?![AP]M\b)[A-Z]{2,4}T\b|(?<=[\d ])(?:UTC|MES?Z)\b")
EPOCH = dt.datetime(1899, 12, 30)  # From which spreadsheets count days.


class Instant(NamedTuple):
    """What a clock showed, in seconds since the epoch, and the zone of that clock."""

    seconds: float
    zone: float | str | None = None  # Seconds ahead of UTC, or a name such as "CET".


def clock(cell: Cell) -> float | None:
    if not (found := isinstance(cell, str) and _CLOCK.fullmatch(cell)):
        return None
    days, hours, minutes, seconds = (float((x or "0").replace(",", ".")) for x in found.groups())
    return ((24 * days + hours) * 60 + minutes) * 60 + seconds


def is_date(cell: Cell) -> bool:
    short = isinstance(cell, str) and len(cell) < 80
    numeric = short and _NUMERIC.fullmatch(str(cell))
    # Thousands in groups are no date.
    return bool((numeric and len(numeric[4]) != 3) or (short and _WORDED.fullmatch(str(cell))))


def could_be_serial(x: np.ndarray) -> bool:
    """Whether all are a spreadsheet's numbers for dates, or yyyymmdd."""
    x = x[~np.isnan(x)]
    return bool((((x > 15_000) & (x < 75_000)) | ((x > 19_000_100) & (x < 22_000_000))).all())


def holds_dates(column: Column, named: bool = False) -> bool:
    """Numbers count if they are spreadsheet dates or yyyymmdd, and said to be dates."""
    if not column.is_numeric:
        return column.mostly(is_date)
    said = re.search(r"date|\bon$|installed|removed", normal(column.name))
    return bool(said or (named and column.kind != "bounds")) and could_be_serial(column.rough)


def serial_pair(columns: Sequence[Column]) -> dict[Column, str]:
    """Columns such as "sold" and "failed" are dates if their numbers can be, and are in order."""

    def named(pattern: str, *kinds: str | None) -> list[Column]:
        found = (c for c in columns if re.search(pattern, normal(c.name)) and c.kind in kinds)
        return [c for c in found if c.sample and holds_dates(c, named=True)]

    pair: dict[Column, str] = {}
    for start in named(words.START, None, "at risk"):
        for end in named(words.END, None, "event", "failures"):
            is_early = end.rough < start.rough
            if end is not start and 2 * is_early.sum() < np.sum(~end.missing):
                pair |= {start: "start", end: "end"}
    return pair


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


def full_year(year: int) -> int:
    """Two digits stand for a year from 1969 to 2068."""
    if year > 99:
        return year
    return year + (2000 if year < 69 else 1900)


def _without_zone(text: str) -> tuple[str, float | str | None]:
    """Dateutil would reverse the sign of UTC+1, and pass over a name such as CET."""
    if found := _OFFSET.search(text):
        seconds = 3600.0 * int(found[2]) + 60 * int(found[3] or 0)
        return text.replace(found[0], "").strip(), seconds if found[1] == "+" else -seconds
    clock_ends = text.rfind(":")
    if clock_ends > 0 and (found := _ZONE_NAME.search(text, clock_ends)):
        is_month = any(re.fullmatch(x, found[0].lower()) for x in words.MONTHS)
        if not is_month:
            hours = words.ZONES.get(found[0])
            return text.replace(found[0], "").strip(), found[0] if hours is None else 3600.0 * hours
    return text, None


def _parsed(text: str, dayfirst: bool | None) -> dt.datetime:
    from dateutil import parser

    if found := _NUMERIC.fullmatch(text):
        a, b, c = int(found[1]), int(found[3]), int(found[4])
        if len(found[1]) < 4 and dayfirst is None and a != b and max(a, b) <= 12:
            raise ValueError("the day or the month could be first: write it as 2024-01-31")
        swap = a > 12 if dayfirst is None else dayfirst
        year, month, day = (a, b, c) if len(found[1]) == 4 else (c, b, a) if swap else (c, a, b)
        text = f"{dt.date(full_year(year), month, day)} {found[5] or ''}".strip()
    try:
        return dt.datetime.fromisoformat(text)
    except ValueError:
        defaults = dt.datetime(2000, 1, 1), dt.datetime(2004, 3, 2)
        first, second = (parser.parse(text, default=x) for x in defaults)
    if first != second:
        raise ValueError("it lacks a day, a month or a year")
    # Dateutil would choose the century by today's date.
    return first if str(first.year) in text else first.replace(full_year(first.year % 100))


def instant(cell: Cell, dayfirst: bool | None) -> Instant:
    """Its seconds are NaN for an empty cell."""
    if is_missing(cell) or cell == "*":
        return Instant(np.nan)
    text = cell if isinstance(cell, str) else f"{cell:.15g}"
    if re.fullmatch(r"\d{5}([.,]\d*)?", text):
        return Instant(86_400 * float(text.replace(",", ".")))
    try:
        if not (is_date(text) or re.fullmatch(r"\d{8}", text)):
            raise ValueError("write it as 2024-01-31")
        text, zone = _without_zone(text)
        moment = _parsed(text, dayfirst)
    except (ValueError, OverflowError) as error:
        raise ValueError(f"{cell!r:.60} is not a date ({error}). Correct it.") from None
    if moment.year >= 2099:  # Databases write 9999-12-31 and the like for "not yet".
        return Instant(np.nan)
    if (offset := moment.utcoffset()) is not None:
        zone = offset.total_seconds()
    return Instant((moment.replace(tzinfo=None) - EPOCH).total_seconds(), zone)


UNTIL = f"Give the date to which such units have run with {option('until')}."
