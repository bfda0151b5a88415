"""Periods of shipment and return, from their names: months, quarters, dates or numbers."""

import datetime as dt
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._data.units import SECONDS
from . import dates
from . import vocabulary as words
from .column import Cell, Faulty

_YEAR = r"(?P<year>(?:19|20)\d\d)"
_SHORT_YEAR = r"(?P<year>(?:19|20)?\d\d)"
_MONTH = r"(?P<month>0?[1-9]|1[0-2])"
_QUARTER = r"(?:q|qtr|quarter) ?(?P<quarter>[1-4])"
_WEEK = r"(?:w|wk|cw|kw|week) ?(?P<week>\d\d?)"
_NAME = r"(?P<name>[^\W\d_]+)"
_FORMS = [
    re.compile(form)
    for form in (
        rf"{_NAME}(?: ?{_SHORT_YEAR})?",
        rf"{_SHORT_YEAR} ?{_NAME}",
        rf"{_YEAR}(?: | ?m){_MONTH}",
        rf"{_YEAR}(?P<month>0[1-9]|1[0-2])",
        rf"{_MONTH} {_YEAR}",
        rf"{_QUARTER}(?: (?:fy ?)?{_SHORT_YEAR})?",
        rf"(?:fy ?)?{_SHORT_YEAR} ?{_QUARTER}",
        rf"{_YEAR} ?{_WEEK}",
        rf"{_WEEK} {_YEAR}",
    )
]
_NUMBERED = re.compile(
    r"(?:(?:period|month|week|year|day|age|mis|wk|cw|kw|fy|[mpwy]) ?)?(\d{1,4})"
    r"(?: (?:months?|weeks?|years?|days?|mis))?"
)
_LENGTHS = {
    ("month", 1): "months", ("month", 3): "quarters", ("month", 12): "years",
    ("day", 1): "days", ("day", 7): "weeks",
}  # fmt: skip


class Period(NamedTuple):
    """A number of months, of days or of plain periods, as `scale` says."""

    scale: str
    number: int
    has_year: bool = True


class Calendar(NamedTuple):
    """Each shipment and each column of returns, in periods from the first of those columns."""

    shipped: np.ndarray
    returned: np.ndarray
    unit: str


def _of_form(parts: dict[str, str | None]) -> Period | None:
    year = int(parts["year"]) if parts["year"] else None
    if year is not None:
        year = dates.full_year(year)
    if year and (week := parts.get("week")):
        monday = dt.date.fromisocalendar(year, int(week), 1)
        return Period("day", (monday - dates.EPOCH.date()).days)
    if quarter := parts.get("quarter"):
        month = 3 * int(quarter) - 2
    elif name := parts.get("name"):
        known = [i for i, usual in enumerate(words.MONTHS, 1) if re.fullmatch(usual, name)]
        if not known:
            return None
        month = known[0]
    else:
        month = int(parts["month"] or 0)
    return Period("month", 12 * (year or 0) + month - 1, year is not None)


def period(cell: Cell, dayfirst: bool | None = None) -> Period | None:
    """The period that a cell names, if it names one."""
    if isinstance(cell, Faulty) or len(str(cell)) > 60:
        return None
    text = cell if isinstance(cell, str) else f"{cell:.15g}"
    text = re.sub(words.AROUND_PERIOD, "", text, flags=re.IGNORECASE).strip()
    plain = re.sub(r"[\s/'\u2019._-]+", " ", re.sub(r"^(\d+)[.,]0+$", r"\1", text)).strip().lower()
    try:
        for form in _FORMS:
            if (found := form.fullmatch(plain)) and (named := _of_form(found.groupdict())):
                return named
        if (found := _NUMBERED.fullmatch(plain)) and not text.startswith(("-", ".")):
            return Period("number", int(found[1]))
        if plain.isdigit() and not dates.could_be_serial(np.array([float(plain)])):
            return None
        seconds = dates.instant(plain if plain.isdigit() else text, dayfirst).seconds
    except ValueError:
        return None
    return None if np.isnan(seconds) else Period("day", int(seconds // SECONDS["days"]))


def is_period(cell: Cell) -> bool:
    return any(period(cell, dayfirst) for dayfirst in (True, False))


def is_quarter(cell: Cell) -> bool:
    return is_period(cell) and bool(re.search(_QUARTER, str(cell).lower()))


def with_octobers(names: Sequence[Cell]) -> list[Cell]:
    """Held as a number, the month 2024.10 has lost the 0 that tells it from January."""
    texts = [str(x) for x in names]
    is_padded = any(re.fullmatch(rf"{_YEAR}\.0\d", x) for x in texts)

    def is_october(text: str) -> bool:
        is_before_november = f"{text}1" in texts and f"{text[:-1]}2" not in texts
        return bool(re.fullmatch(rf"{_YEAR}\.1", text)) and (is_padded or is_before_november)

    return [f"{text}0" if is_october(text) else x for x, text in zip(names, texts, strict=True)]


def _month_of(named: Period) -> int:
    if named.scale == "month":
        return named.number
    date = dates.EPOCH + dt.timedelta(named.number)
    return 12 * date.year + date.month - 1


def _unwrapped(counts: np.ndarray, cycle: int, near: int) -> np.ndarray:
    """Each period in the year that puts it closest to the one before, and the first to `near`."""
    back = (cycle - 1) // 2
    steps = (np.diff(counts, prepend=near) + back) % cycle - back
    return near + np.cumsum(steps)


def _cycle(shipped: np.ndarray, returned: np.ndarray) -> int | None:
    """The length of a year, if numbered quarters, months or weeks start again from 1."""
    for cycle in (4, 12, 52, 53):
        if max(shipped.max(), returned.max()) != cycle:
            continue
        if ((returned[:-1] == cycle) & (returned[1:] == 1)).any():
            return cycle
        # Shipments that begin in the last period of a year have their first returns in the next.
        if list(shipped[:2]) == [cycle, 1] and returned[0] == 1:
            return cycle
    return None


def _are_months(shipped: np.ndarray, returned: np.ndarray) -> bool:
    """Whether days stand for calendar months, and not for periods of so many days."""
    steps = np.diff(np.sort(returned))
    if steps.min() < 25:
        return False
    is_even = (steps == steps[0]).all() and not ((shipped - returned[0]) % steps[0]).any()
    return not (is_even and steps[0] % 7 == 0 and steps[0] < 90)


def calendar(shipped: Sequence[Period], returned: Sequence[Period]) -> Calendar:
    """Raises a ValueError that says why, if the periods do not fit one calendar."""
    every = [*shipped, *returned]
    scales = {x.scale for x in every}
    if "number" in scales and len(scales) > 1:
        raise ValueError("Some periods have numbers and others have names. Name them all one way.")
    rows, columns = (np.array([x.number for x in part]) for part in (shipped, returned))
    scale = scales.pop() if len(scales) == 1 else "month"
    if scale == "month" or (scale == "day" and _are_months(rows, columns)):
        scale = "month"
        rows, columns = (np.array(list(map(_month_of, part))) for part in (shipped, returned))
    cycle = _cycle(rows, columns) if scale == "number" else None
    if not all(x.has_year for x in every):
        cycle = 12
    if cycle:
        columns = _unwrapped(columns, cycle, columns[0])
        rows = _unwrapped(rows, cycle, rows[0])
        earliest = _unwrapped(rows.min(keepdims=True), cycle, columns.min())
        rows = rows + earliest - rows.min()
    steps = np.diff(np.sort(columns))
    step = int(steps.min())
    if step == 0 or (steps != step).any():
        raise ValueError(
            "The columns of returns skip or repeat a period. Give every period one column, with 0 "
            "where nothing came back."
        )
    # A shipment dated within a period belongs to the column that closes that period.
    places = -((columns.min() - rows) // step)
    is_even = len(set((rows - columns.min()) % step)) == 1
    if not is_even and (scale != "day" or len(set(places)) < len(set(rows))):
        raise ValueError(
            "The shipments and the returns are in periods of different lengths. Add up the shorter "
            "periods to match the longer ones."
        )
    unit = _LENGTHS.get((scale, step), "periods")
    return Calendar(places, (columns - columns.min()) // step, unit)
