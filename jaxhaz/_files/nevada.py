"""From a Nevada chart of shipments and returns to `Lifetimes`, with age counted in periods."""

import contextlib
import re
from typing import NamedTuple

import numpy as np

from .._data.lifetimes import Lifetimes
from .._errors import DataError
from . import build, periods
from . import vocabulary as words
from .charts import Chart
from .column import Cell, Column, is_missing, is_number, option
from .numbers import decimal_mark, numbers
from .periods import Calendar, Period
from .report import Report
from .roles import pick
from .vocabulary import normal

_MANY_MISSING = 10  # Returns to expect, whose absence is hardly chance.


class Counts(NamedTuple):
    """A row for each shipment. A blank among the returns is NaN."""

    shipped: np.ndarray
    returns: np.ndarray


def _sums_its_neighbours(sizes: np.ndarray, is_quarter: np.ndarray, row: int) -> bool:
    """Whether a quarter's shipments are those of the months just above it, or just below."""
    months = np.where(is_quarter, np.nan, sizes)
    return any(sizes[row] in x[:3].cumsum() for x in (months[:row][::-1], months[row + 1 :]))


def _shipment_rows(chart: Chart, report: Report) -> Chart:
    """Without the totals and the notes below the chart."""
    kept = np.ones(len(chart.period.cells), bool)
    sizes, returns = chart.shipped.rough, np.stack([c.rough for c in chart.returns], 1)
    quarters = chart.period.each(periods.is_quarter, bool)
    quarters &= (chart.period.each(periods.is_period, bool) & ~quarters).any()
    for row, label in enumerate(chart.period.cells):
        cells = [c.cells[row] for c in (chart.shipped, *chart.returns) if not c.missing[row]]
        if periods.is_period(label) and not quarters[row]:
            kept[row] = bool(cells)
            continue
        named = [label, *(c.cells[row] for c in (chart.shipped, *chart.spare))]
        is_total = any(re.search(words.CHART_TOTAL, normal(x)) for x in named)
        is_total |= bool(quarters[row]) and _sums_its_neighbours(sizes, quarters, row)
        if chart.period.missing[row] and row > 1:
            is_total |= sizes[row] == np.nansum(sizes[:row][kept[:row]])
        if chart.shipped.missing[row] and row > 1:
            sums = np.nansum(returns[:row][kept[:row]], 0)
            is_total |= bool(cells) and (np.nan_to_num(returns[row]) == sums).all()
        if is_total:
            report.notes.append(f"totals in {chart.period.unit} {chart.period.lines[row]} left out")
        elif any(map(is_number, cells)):
            chart.period.check()
            problem = f"{label!r:.60} is not a period. Write it as Jan 2024, a date or a number."
            if quarters[row]:
                problem = "this is a quarter among months. If it is their total, remove the row."
            raise chart.period.refuse(row, problem)
        kept[row] = False
    if not kept.any():
        raise DataError("This Nevada chart has no shipments. Give each period's a row.")
    return Chart(
        chart.period.rows(kept),
        chart.shipped.rows(kept),
        [c.rows(kept) for c in chart.returns],
        [c.rows(kept) for c in chart.spare],
        chart.separator,
    )


def _mark(columns: list[Column], separator: str) -> str:
    """Units are whole, so 1,200 beside a plain 7 is in thousands."""
    texts = {x for c in columns for x in c.distinct if isinstance(x, str) and is_number(x)}
    marked = {x for x in texts if "," in x or "." in x}
    for group, mark in (",.", ".,"):
        grouped = rf"[1-9]\d{{0,2}}(\{group}\d{{3}})+"
        if marked and texts - marked - {"0"} and all(re.fullmatch(grouped, x) for x in marked):
            return mark
    return decimal_mark(columns, separator)


def _counts(chart: Chart, decimal: str | None) -> Counts:
    columns = [chart.shipped, *chart.returns]
    mark = decimal or _mark(columns, chart.separator)

    def undashed(cell: Cell) -> Cell:
        return "" if cell in ("\u2013", "\u2014") or is_missing(cell) else cell

    found = []
    for column in columns:
        column.check()
        plain = Column(column.name, column.each(undashed), column.lines, column.unit)
        counts = numbers(plain, mark, np.nan)
        is_count = np.isfinite(counts) & (counts >= 0) & (counts == np.round(counts))
        if (wrong := ~is_count & ~np.isnan(counts)).any():
            row = int(wrong.argmax())
            raise column.refuse(row, f"{counts[row]:g} is no count. Give a whole number of units.")
        found.append(counts)
    shipped, returns = found[0], np.stack(found[1:], 1)
    returned = np.nansum(returns, 1)
    if np.isnan(shipped).any():
        problem = "the cell is empty. Give the number of units shipped, or 0."
        raise chart.shipped.refuse(int(np.isnan(shipped).argmax()), problem)
    if (returned > shipped).any():
        row = int((returned > shipped).argmax())
        raise chart.shipped.refuse(
            row,
            f"{returned[row]:.0f} units came back, but only {shipped[row]:.0f} were shipped. "
            "Correct the row. Each cell counts one period's returns, not a running total.",
        )
    return Counts(shipped, returns)


def _named(chart: Chart, dayfirst: bool) -> tuple[list[Period], list[Period]]:
    def one(cell: Cell) -> Period:
        if found := periods.period(cell, dayfirst):
            return found
        raise ValueError(f"{cell!r} is not a date in this order. Write the dates as 2024-01-31.")

    names = periods.with_octobers([*chart.period.cells, *(c.name for c in chart.returns)])
    found, rows = list(map(one, names)), len(chart.period.cells)
    return found[:rows], found[rows:]


def _calendar(chart: Chart, dayfirst: bool | None) -> Calendar:
    """Dates are taken in whichever order of day and month makes the periods even."""
    found, problems = [], []
    for order in (True, False) if dayfirst is None else (dayfirst,):
        try:
            found.append(periods.calendar(*_named(chart, order)))
        except ValueError as error:
            problems.append(str(error))
    if not found:
        problem = min(problems, key=lambda x: "in this order" in x)
        raise DataError(f"The periods of this Nevada chart cannot be placed. {problem}")
    # In the wrong order, the first shipment is seldom next to the first column of returns.
    found = [x for x in found if x.shipped.min() in (-1, 0)] or found
    first, last = found[0], found[-1]
    if (first.shipped != last.shipped).any() or (first.returned != last.returned).any():
        raise DataError(
            "The dates of this Nevada chart could have the day or the month first. Set "
            "dayfirst=True (--dayfirst) or dayfirst=False (--no-dayfirst)."
        )
    return first if first.unit == last.unit else first._replace(unit="periods")


def _counts_own_period(lag: np.ndarray, returns: np.ndarray, report: Report) -> bool:
    """Whether age 1 is the period of shipment. `lag` is each cell's periods since shipment."""
    if (lag.min(1) > 0).any():
        return False
    own, blank = returns[lag == 0], np.isnan(returns)
    if np.nansum(own):
        return True
    if np.isnan(own).all() and not blank[lag > 0].any():
        return False
    if np.isnan(own).all() or not blank[lag < 0].any():
        report.warn(
            "No unit came back in the period in which it was shipped, and that period is read as "
            "age 1. If age 1 is the next period, remove the first column of returns."
        )
    return True


def _ages_by_calendar(
    chart: Chart, returns: np.ndarray, dayfirst: bool | None, report: Report
) -> np.ndarray:
    """The age in each cell, where the columns are periods of the calendar."""
    when = _calendar(chart, dayfirst)
    lag = when.returned - when.shipped[:, None]
    first = chart.returns[when.returned.argmin()].name
    if (late := lag.min(1) > 1).any():
        raise chart.period.refuse(
            int(late.argmax()),
            f"the returns of this shipment before {first!r} are not in the chart. Add their "
            "columns, with 0 where nothing came back, or remove the row.",
        )
    counts_own = _counts_own_period(lag, returns, report)
    ages = lag + 1 if counts_own else lag
    for row, place in np.argwhere((ages < 1) & (returns > 0))[:1]:
        problem = "these units came back before they were shipped. Correct the cell or the period."
        if lag[row, place] == 0:
            problem = (
                "these units came back in the period in which they were shipped, but the first "
                f"shipment has no such column. Add one before {first!r}, or correct the cell."
            )
        raise chart.returns[place].refuse(row, problem)
    start = "the period of shipment" if counts_own else "the period after shipment"
    report.notes.append(f"age in {when.unit}, where age 1 is {start}")
    filled = ~np.isnan(returns).all(0)
    unseen = when.returned > when.returned[filled].max(initial=-1)
    if unseen.any():
        name = chart.returns[np.where(unseen, when.returned, np.inf).argmin()].name
        report.warn(
            f"The returns from {name!r} on are blank, so those periods are read as still to come. "
            "If they have passed with no returns, write 0."
        )
    return _within_warranty(np.where(unseen, 0, ages), returns, report)


def _within_warranty(ages: np.ndarray, returns: np.ndarray, report: Report) -> np.ndarray:
    """Returns past the warranty are seldom recorded, and must not be read as none."""
    blank = np.isnan(returns)
    last = int(ages[~blank].max(initial=0))
    if 0 < last < ages.max() and not blank[(ages > 0) & (ages <= last)].any():
        report.warn(
            f"Every cell past age {last} is blank, so units are read as watched only to that age. "
            f"Forecast with {option('warranty', last)}. If the blanks are no returns, write 0."
        )
        return np.where(ages > last, 0, ages)
    last = ages[returns > 0].max(initial=0)
    usual = np.nan_to_num(returns[(ages > last / 2) & (ages <= last)]).mean() if last else 0
    if usual * np.sum(ages > last) > _MANY_MISSING:
        report.warn(
            f"No unit came back past age {last}, and this is read as no failures. If the warranty "
            "ends there, leave the later cells blank, and write 0 in any earlier blanks."
        )
    return ages


def _columns_are_ages(chart: Chart, returns: np.ndarray) -> bool:
    """Whether the columns count periods in service, so that later rows end sooner."""
    shipped, returned = _named_either_way(chart)
    counts = [x.number for x in returned if x.scale == "number"]
    if counts not in ([*range(len(returned))], [*range(1, len(returned) + 1)]):
        return False
    if np.isnan(returns[:, 0]).any() and not np.isnan(returns[:, -1]).any():
        return False
    before_shipment = np.tril(np.ones(returns.shape, bool), -1)
    if before_shipment.sum() > 2 and not returns[before_shipment].any():
        return False
    if any(x.scale != "number" or x.number > 1900 for x in shipped):
        return True
    ends_early = np.isnan(returns[-1, -1]) and not np.isnan(returns[0, -1])
    return bool(len(returns) > 1 and ends_early and not np.isnan(returns[:, 0]).any())


def _named_either_way(chart: Chart) -> tuple[list[Period], list[Period]]:
    for dayfirst in (True, False):
        with contextlib.suppress(ValueError):
            return _named(chart, dayfirst)
    raise DataError("Some dates have the day first and others the month. Write them one way.")


def _due_in_empty_corner(chart: Chart, counts: Counts) -> float:
    """The returns to expect where the youngest shipments show only zeros at the highest ages."""
    returns, places = np.nan_to_num(counts.returns), chart.period.places
    ages = np.arange(1, returns.shape[1] + 1)
    last_return, due = np.where(returns > 0, ages, 0).max(1), []
    for seniority in (places.max() - places, places):  # The newest shipment is last, or first.
        watched = ages <= (seniority + (last_return - seniority).max())[:, None]
        rates = returns.sum(0) / np.maximum(counts.shipped @ watched, 1)
        # Some shipments are better than others, so each keeps the level that it has shown.
        levels = returns.sum(1) / np.maximum(watched @ rates, np.finfo(float).tiny)
        due.append(levels @ ~watched @ rates)
    return max(due)


def _ages_as_headed(chart: Chart, counts: Counts, report: Report) -> np.ndarray:
    """The age in each cell, where the columns are ages. A row ends at its last filled cell."""
    returns = counts.returns
    ages = np.arange(1, returns.shape[1] + 1)
    reached = np.where(np.isnan(returns), 0, ages).max(1)
    # A blank that stands for 0 at the end of a row shows as a step of the wrong height.
    steps = np.diff(reached)
    is_capped = np.isin(reached[1:], (0, ages[-1])) | (np.diff(chart.period.places) == 0)
    is_uneven = (np.abs(steps) > 1) | ((steps == 0) & ~is_capped)
    is_full = (reached == ages[-1]).all()
    due = _due_in_empty_corner(chart, counts) if is_full else 0
    is_padded = is_full and (due > _MANY_MISSING or not returns[-1, 1:].any())
    if (steps.min(initial=0) < 0 < steps.max(initial=0)) or is_uneven.any() or is_padded:
        raise DataError(
            "The columns of this Nevada chart are ages, but it does not show the age that each "
            "shipment has reached. Give every period a row, write 0 for no returns, and leave "
            "the ages still to come blank."
        )
    if due > _MANY_MISSING / 3:
        report.warn(
            f"Every shipment is read as watched to age {ages[-1]}. If zeros stand for ages still "
            "to come, leave those cells blank."
        )
    report.notes.append(f"age in periods, where age 1 is the column {chart.returns[0].name!r}")
    return np.where(ages <= reached[:, None], ages, 0)


def _lifetimes(shipped: np.ndarray, returns: np.ndarray, ages: np.ndarray) -> Lifetimes:
    """Cells with an age below 1 were not watched."""
    ages = np.maximum(ages, 0)
    failed = np.bincount(ages.ravel(), returns.ravel())[1:]
    running = np.bincount(ages.max(1), shipped - returns.sum(1))[1:]
    age = np.arange(1.0, len(failed) + 1)
    lower = np.concatenate([age - 1, age])
    upper = np.concatenate([age, np.full_like(age, np.inf)])
    weight = np.concatenate([failed, running])
    if not (kept := weight > 0).any():
        raise DataError("No shipment in this Nevada chart has a period of returns. Fill them in.")
    return Lifetimes.between(lower[kept], upper[kept], weight=weight[kept])


def read(
    chart: Chart, by: str | None, decimal: str | None, dayfirst: bool | None, report: Report
) -> tuple[Lifetimes, list[Column]]:
    """The data, and the columns that they do not use."""
    report.notes.append(
        f"a Nevada chart, with shipments from {chart.shipped.name!r} and returns from "
        f"{chart.returns[0].name!r} to {chart.returns[-1].name!r}"
    )
    chart = _shipment_rows(chart, report)
    shipped, returns = counts = _counts(chart, decimal)
    if _columns_are_ages(chart, returns):
        ages = _ages_as_headed(chart, counts, report)
    else:
        ages = _ages_by_calendar(chart, returns, dayfirst, report)
    if unwatched := shipped[ages.max(1) < 1].sum():
        report.notes.append(f"{unwatched:.0f} units with no period of returns yet left out")
    group = pick([chart.period, *chart.spare], by) if by else None
    spare = [c for c in chart.spare if c is not group]
    for column in spare:
        is_known = re.search(f"{words.CHART_TOTAL}|{words.NOT_SHIPPED}", normal(column.name))
        is_small = column.could_count and not (column.rough > shipped).any()
        is_sum = (column.rough == np.nansum(returns, 1)).all()
        if is_small and not (is_known or is_sum or column.kind or column.numbers_the_rows):
            report.warn(
                f"Column {column.name!r} is not used, but could hold returns. If it does, name "
                "its period as the others are named."
            )
    returns = np.nan_to_num(returns)
    if group is None:
        return _lifetimes(shipped, returns, ages), spare
    labels = build.labels(group)
    names = build.group_names(group, labels)
    members = [labels == name for name in names]
    data = Lifetimes.stack(_lifetimes(shipped[x], returns[x], ages[x]) for x in members)
    data.groups = names
    return data, spare
