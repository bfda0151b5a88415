"""Rows and columns that the reading leaves aside, and that could change the answer."""

import contextlib
import re
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from .._data.units import time_unit
from . import dates, status
from . import vocabulary as words
from .column import Cell, Column, option
from .report import Report
from .vocabulary import normal

_STATUS_ROLES = {
    "event",
    "censored",
    "unclear",
    "mode",
    "failure date",
    "failed count",
    "cause",
    "deaths",
}


def _ages_of(roles: Mapping[str, Column]) -> Column:
    return next(roles[x] for x in ("time", "lower", "failure times", "end") if x in roles)


def _is_summary(cell: Cell) -> bool:
    return isinstance(cell, str) and bool(
        re.fullmatch(rf"({words.SUMMARY})( .*)?", normal(cell[:60]))
    )


def _summarises(value: float, others: np.ndarray) -> bool:
    others = others[np.isfinite(others)]
    if len(others) < 2:
        return False
    found = [f(others) for f in (np.sum, np.mean, np.median, np.min, np.max, np.std, len)]
    return bool(np.isclose(value, [*found, others.std(ddof=1)], rtol=2e-3, atol=0.5).any())


def units_only(
    columns: Sequence[Column], roles: Mapping[str, Column], report: Report
) -> np.ndarray:
    """Which rows are not totals or averages of the others."""
    ages = _ages_of(roles)
    kept = np.ones(len(ages.cells), bool)
    for column in columns:
        if (
            column.is_parsed
            or len(column.distinct) > 50_000
            or not any(map(_is_summary, column.distinct))
        ):
            continue
        labelled = column.each(_is_summary, bool)
        for row in np.flatnonzero(labelled & kept)[:1000]:
            before = np.flatnonzero(labelled[:row] & ~labelled[1 : row + 1]).max(initial=-1) + 1
            runs = ages.rough[~labelled], ages.rough[before:row][~labelled[before:row]]
            # A word such as "average" may also be a grade, of a row like any other.
            bare = any(c.missing[row] and not c.missing[~labelled].any() for c in roles.values())
            alone = np.sum(column.cells == column.cells[row]) == 1
            total = "total" in normal(column.cells[row])
            matches = any(_summarises(ages.rough[row], x) for x in runs)
            last = labelled[row:].all()
            place = f"{column.unit.capitalize()} {column.lines[row]}, {column.cells[row]!r:.60},"
            if column is ages or bare or (matches and (total or (alone and last))):
                kept[row] = False
                report.warn(f"{place} sums up other rows, and is left out.")
            elif total or (alone and (last or matches)):
                report.warn(f"{place} is read as a unit. If it sums up other rows, remove it.")
    last, rest = ages.rough[-1], ages.rough[:-1]
    if kept.all() and len(rest) > 3 and (rest > 0).all() and np.isclose(last, rest.sum(), 1e-6):
        report.warn(f"The last time, {last:g}, is the sum of the others. If a total, remove it.")
    return kept


def _as_status(column: Column, kind: str | None, ages: Column) -> bool:
    found = column.codes
    if kind in ("end", "date", "cause") or len(found) == 1:
        return bool(column.missing.any() and column.sample)
    if found & (words.RUNNING - {"s", "c", "right"}) or (found & words.FAILED) - {"f"}:
        return True
    if column.is_numeric and not (found and found <= {"-1", "0", "1", "2"}):
        return False
    if len(found) > 1 and found <= {"-1", "0", "1", "2"} | words.FOREIGN_YES | words.FOREIGN_NO:
        return kind is None and not column.numbers_the_rows
    if any(
        re.search(r"running|suspen|censor|not fail|no fail", str(x).lower()) for x in column.sample
    ):
        return True
    # The units that share the longest time, and only they, share a value: a test was stopped.
    longest = ages.rough == np.nanmax(ages.rough, initial=0)
    same = column.cells == column.cells[longest.argmax()]
    return bool(longest.sum() > 1 and not longest.all() and (same == longest).all())


def _has_plans(column: Column) -> bool:
    """Whether it tells planned removals from others."""
    return len(column.codes) > 1 and any(re.search(words.PLANNED, x) for x in column.codes)


def _seconds(column: Column, dayfirst: bool) -> np.ndarray:
    return column.each(lambda x: dates.instant(x, dayfirst).seconds, float)


def _follows(time: Column, start: Column, end: Column) -> bool:
    """Whether the times rise and fall with the spans between the dates, in either order of day
    and month."""
    for dayfirst in (True, False):
        with contextlib.suppress(ValueError), np.errstate(all="ignore"):
            spans = _seconds(end, dayfirst) - _seconds(start, dayfirst)
            both = np.isfinite(spans + time.rough)
            if both.sum() < 2 or np.corrcoef(time.rough[both], spans[both])[0, 1] > 0.9:
                return True
    return False


def _of_times(time: Column, spare: Mapping[Column, str | None], report: Report) -> None:
    """Doubts of a column that was taken for the times by its name alone."""
    starts, ends = ([c for c, kind in spare.items() if kind == x] for x in ("start", "end"))
    is_plain = re.fullmatch(words.PLAIN_LIFE, normal(time.name))
    if starts and ends and not is_plain and not _follows(time, starts[0], ends[0]):
        report.warn(
            f"The times are read from {time.name!r}, but the dates in {starts[0].name!r} and "
            f"{ends[0].name!r} give others. Name {option('time')}, or {option('start')} and "
            f"{option('end')}."
        )


def _of_spare(
    column: Column, kind: str | None, settled: set[str], ages: Column, alone: bool
) -> Iterator[tuple[str, str]]:
    """What it could be, and the remedy."""
    name = normal(column.name)
    if not settled & (_STATUS_ROLES | {"lower"}) and _as_status(column, kind, ages):
        yield (
            "a status",
            f"Name it with {option('event')}, or set {option('event', 'none')} if all failed",
        )
    if "end" in settled and not settled & (_STATUS_ROLES - {"failure date"}) and _has_plans(column):
        yield (
            "a reason for removal, and every removal is read as a failure",
            f"Name it with {option('event')}, and the failures in it with {option('failed')}",
        )
    is_expectancy = name == "ex" and "survivors" in settled
    is_count = kind in ("at risk", "exposure", "running count") and not is_expectancy
    if is_count and "weight named" not in settled:
        yield "a count of other units", f"Give them rows of their own, or name {option('weight')}"
    if kind == "cumulative" and not settled & {"weight", "failed count", "event named"}:
        yield "a running total of failures", "Give each row its own count, and add the survivors"
    if kind in ("date", "end") and "end" in settled and not column.missing.all():
        yield (
            "the start or the end of the watch",
            f"Name it with {option('entry')} or {option('until')} if it is, or else remove it",
        )
    if kind in ("last good", "lower", "upper") and "time named" not in settled:
        yield "a bound", f"Name the intervals with {option('lower')} and {option('upper')}"
    if kind in ("start", "other time") and "time named" not in settled and (ages.kind != "time"):
        yield "part of the life", f"Name {option('time')}, or {option('start')} and {option('end')}"
    if (
        column.codes
        and all(map(time_unit, column.codes))
        and len(set(map(time_unit, column.codes))) > 1
    ):
        yield "the unit of each time", "Write each unit beside its number, as 12 h"
    elif kind == "identity" and not settled & {"entry", "system", "weight", "failed count"}:
        filled = column.cells[~column.missing]
        count = len(column.distinct) - column.missing.any()
        # One word throughout names the kind of unit, unless the column is of serial numbers.
        is_kind = count == 1 and not re.search(r"\b(id|vin|sn|s n|serial)\b", name)
        if count < len(filled) and not is_kind and not time_unit(str(filled[0])):
            yield (
                "a unit that has several rows",
                f"If they are its repairs, name it with {option('system')}",
            )
    for what, (role, telling) in words.TELLING.items():
        counts = role != "weight" or (column.could_count and not column.numbers_the_rows)
        unknown = (
            kind in (None, "age", "use")
            and column.is_numeric
            and not settled & {role, "failed count", "survivors"}
        )
        if (
            unknown
            and counts
            and re.search(telling, name)
            and not re.search(r"\w (number|num)$", name)
        ):
            yield f"a {what}", f"Name it with {option(role)}, or set {option(role, 'none')}"
            return
    rising = alone and kind is None and "weight" not in settled and (np.diff(ages.rough) > 0).all()
    rising = rising and column.could_count and (np.diff(column.rough) < 0).any()
    # Counts are mostly 1, with a few that are large.
    lumpy = kind is None and "weight" not in settled and column.could_count
    lumpy = lumpy and np.nanmin(column.rough) == np.nanmedian(column.rough) == 1
    if (rising and not column.is_flag) or (lumpy and np.nanmax(column.rough) >= 10):
        yield (
            "a count of units",
            f"Name it with {option('weight')}, or set {option('weight', 'none')}",
        )


def _of_weight(column: Column, spare: Mapping[Column, str | None]) -> bool:
    """Whether a column taken as a count could be a measurement."""
    if normal(column.name) not in ("weight", "frequency", "freq", "n"):
        return False
    identified = any(k == "identity" and len(c.distinct) == len(c.cells) for c, k in spare.items())
    heavy = np.nanmin(column.rough, initial=np.inf) >= {"weight": 10, "n": 1000}.get(
        normal(column.name), np.inf
    )
    return bool(heavy or not column.could_count or (identified and not column.is_flag))


def examine(
    roles: Mapping[str, Column],
    spare: Mapping[Column, str | None],
    named: Mapping[str, str],
    report: Report,
) -> None:
    settled = {*roles, *named, *(f"{role} named" for role in named)}
    if "end" in roles and (
        roles["end"].missing.any() or re.search(words.FAILURE, normal(roles["end"].name))
    ):
        settled.add("failure date")
    for column, kind in spare.items():
        if column.is_blank:
            is_exposure = column.kind == "exposure" or re.search(
                words.TIME_LIVED, normal(column.name)
            )
            if is_exposure and not settled & {"exposure", "survivors", *_STATUS_ROLES}:
                report.warn(f"Column {column.name!r} is empty, so only the deaths are read.")
            continue
        for what, remedy in _of_spare(column, kind, settled, _ages_of(roles), len(spare) == 1):
            report.warn(f"Column {column.name!r} is not used, but looks like {what}. {remedy}.")
    if "time" in roles and "time" not in named:
        _of_times(roles["time"], spare, report)
    lists = [roles[x] for x in ("failure times", "running times") if x in roles]
    # Gaps are in order where each row is one unit, in one column or the other.
    for column in lists if lists and (lists[0].missing == lists[1].missing).any() else ():
        if (gap := column.missing[:-1] & ~column.missing[1:]).any():
            report.warn(
                str(column.refuse(int(gap.argmax()), "the gap in the list is passed over."))
            )
    if "weight" in roles and "weight" not in named and _of_weight(roles["weight"], spare):
        report.warn(
            f"Column {roles['weight'].name!r} is read as the count of units in each row. Confirm "
            f"that with {option('weight')}, or set {option('weight', 'none')}."
        )
    for role in {"event", "end"} & roles.keys() - named.keys():
        name, column = normal(roles[role].name), roles[role]
        if role == "event" and re.search("surviv|vital", name) and not status.in_words(column):
            report.warn(
                f"In {column.name!r}, yes is read as a failure. Confirm it with {option('event')}."
            )
        if role == "end" and re.search("last|censor", name) and not settled & _STATUS_ROLES:
            report.warn(
                f"Every date in {column.name!r} is read as a failure. "
                f"Name a status with {option('event')}."
            )
