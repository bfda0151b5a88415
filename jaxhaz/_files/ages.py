"""The columns of ages, all in one unit: from numbers, dates, clock durations or units in cells."""

import dataclasses
from collections.abc import Mapping

import numpy as np

from .._data.units import SECONDS, known_unit, time_unit
from .._errors import DataError
from . import dates, zones
from .column import Cell, Column, is_missing, option, undressed
from .numbers import number, plain_numbers
from .report import Report
from .sheets import cell
from .vocabulary import bracketed

AGES = ("time", "lower", "upper", "entry", "horizon", "failure times", "running times")
_EMPTY = {
    "lower": np.nan, "upper": np.inf, "horizon": np.inf, "failure times": np.nan,
    "running times": np.nan,
}  # fmt: skip


@dataclasses.dataclass
class Ages:
    values: dict[str, np.ndarray]
    marks: np.ndarray | None = None  # On each time: "<", ">" or "".
    ended: np.ndarray | None = None  # Which rows have an end date.
    unit: str | None = None  # Of time, where it is known.
    start: np.ndarray | None = None  # Of dated rows: the start on the calendar, in that unit,
    until: np.ndarray | None = None  # and the age on the date of the records, or NaN.


def _in_units(column: Column, mark: str, empty: float | None, marked: bool) -> np.ndarray:
    """For each cell: its number, its mark of censoring and its unit."""

    def one(cell: Cell) -> tuple[float, str, str | None]:
        if (seconds := dates.clock(cell)) is not None:
            return seconds, "", "clock"
        text, sign, unit = undressed(cell) if isinstance(cell, str) else (cell, "", "")
        usual = time_unit(unit) or unit.lower() in ("", "km", "mi", "miles", "cycles", "cyc")
        value = number(text if usual and (marked or not sign) else cell, mark, empty)
        unitless = is_missing(cell) or not 0 < value < np.inf
        return value, sign, None if unitless else time_unit(unit) or unit.lower()

    return np.array(column.each(one).tolist(), object).T


def _from_numbers(roles: Mapping[str, Column], mark: str, unit: str | None, report: Report) -> Ages:
    ages, units = Ages({}), {}
    for role, column in roles.items():
        column.check()
        if (plain := plain_numbers(column, mark, _EMPTY.get(role))) is not None:
            ages.values[role] = (
                np.maximum(plain, 0) if role == "lower" and -np.inf in plain else plain
            )
            units[role] = np.array([time_unit(bracketed(column.name)) or ""], object)
            continue
        values, marks, found = _in_units(column, mark, _EMPTY.get(role), role == "time")
        ages.values[role] = values.astype(float)
        units[role] = np.where(found == "", time_unit(bracketed(column.name)) or "", found)
        ages.marks = marks if marks.any() else ages.marks
        if "clock" in found and any(str(x).count(":") == 1 for x in column.sample):
            report.warn(f"Column {column.name!r} is read as hours:minutes. If not, write h:mm:ss.")
    kinds = {x for found in units.values() for x in set(found.tolist())} - {None}
    mixed = [role for role, found in units.items() if len(set(found.tolist()) - {None}) > 1]
    if not unit and "clock" not in kinds and not mixed and len(kinds - {""}) < 2:
        report.notes.extend(f"in {kind}" for kind in kinds if kind)
        ages.unit = next(iter(kinds & SECONDS.keys()), None)
        return ages
    if strange := kinds - {"clock", *SECONDS}:
        role = next(r for r in [*mixed, *units] if strange & set(units[r].tolist()))
        row = next(i for i, x in enumerate(units[role]) if x in strange)
        problem = "this has no unit of time, so it cannot be converted. Give every age one unit"
        raise roles[role].refuse(
            row, problem + (f", or leave out {option('unit')}." if unit else ".")
        )
    unit = unit or ("hours" if "clock" in kinds else min(kinds, key=SECONDS.__getitem__))
    for role, found in units.items():
        ages.values[role] *= np.array([SECONDS.get(x, 1.0) for x in found])
        ages.values[role] /= SECONDS[unit]
    report.notes.append(f"in {unit}")
    ages.unit = unit
    return ages


def _from_dates(
    roles: Mapping[str, Column], until: object, unit: str, dayfirst: bool | None, report: Report
) -> Ages:
    dated = {role: c for role, c in roles.items() if role in (*AGES, "start", "end", "until")}
    for role, column in dated.items():
        if column.sample and not dates.holds_dates(column, named=True):
            raise DataError(
                f"Column {column.name!r} is to hold the {role} dates, but holds none. For ages, "
                f"use {option('entry')} and {option('time')}, or {option('lower')} and "
                f"{option('upper')}."
            )
    if dayfirst is None:
        dayfirst = dates.day_comes_first(list(dated.values()), report.notes)
    clocks = {r: zones.clocks(c, dayfirst, r in ("start", "entry")) for r, c in dated.items()}
    if until is not None and "until" not in roles:
        try:
            clocks["until"] = zones.Clocks([dates.instant(cell(until), dayfirst)], np.zeros(1, int))
        except ValueError as error:
            raise DataError(f"In {option('until')}, {error}") from None
        report.notes.append(f"until {cell(until)}")
    declared = {c.zone for c in dated.values()} - {None}
    found = zones.on_one_clock(clocks, declared.pop() if len(declared) == 1 else None, report)
    start, last = found.pop("start"), found.pop("until", np.nan)
    ended = None
    if "end" in found:
        ended = ~np.isnan(found["end"])
        if late := np.sum(found["end"] > last + SECONDS["days"]):
            report.warn(f"{late} units end after `until`, to which the others run. Check it.")
        found["time"] = np.where(ended, found.pop("end"), last)
        if np.isnan(found["time"]).any():
            row = int(np.isnan(found["time"]).argmax())
            raise roles["end"].refuse(row, f"the unit has no end. {dates.UNTIL}")
        if (found["time"] < start).any():
            row = int((found["time"] < start).argmax())
            raise roles["end"].refuse(
                row,
                f"the {'end' if ended[row] else 'date `until`'} is before the start. Correct it.",
            )
    report.notes.append(f"in {unit}")
    values = {role: (x - start) / SECONDS[unit] for role, x in found.items()}
    if "entry" in values:  # A unit that began after the watching did was seen from new.
        values["entry"] = np.maximum(values["entry"], 0)
    values = {r: np.where(np.isnan(x), _EMPTY.get(r, np.nan), x) for r, x in values.items()}
    return Ages(values, None, ended, unit, start / SECONDS[unit], (last - start) / SECONDS[unit])


def ages(
    roles: Mapping[str, Column],
    mark: str,
    until: object,
    unit: str | None,
    dayfirst: bool | None,
    report: Report,
) -> Ages:
    unit = unit and known_unit(unit)
    if "start" in roles:
        return _from_dates(roles, until, unit or "days", dayfirst, report)
    if until is not None:
        raise DataError(
            f"{option('until')} needs dates: name {option('start')} and {option('end')}."
        )
    return _from_numbers({r: c for r, c in roles.items() if r in AGES}, mark, unit, report)
