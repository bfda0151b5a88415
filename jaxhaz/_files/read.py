import dataclasses
import datetime
import os
from collections.abc import Mapping, Sequence

import numpy as np

from .._data import convert
from .._data.joining import ColumnLabels
from .._data.lifetimes import Lifetimes
from .._errors import DataError, warn
from . import build, covariate_columns, doubts, frames, mortality, nevada, status
from .ages import AGES, Ages, ages
from .charts import Chart
from .column import Column, option
from .frames import Frame
from .numbers import decimal_mark
from .report import Report
from .roles import assign, pick
from .sheets import Source
from .tables import Format, table_of
from .vocabulary import kind_of

_COUNTS = ("weight", "survivors", "deaths", "exposure", "failed count", "running count")
_REQUIRED = ("time", "entry", "weight", "survivors", "deaths", "start", "system", "exposure")


def _complete(
    roles: Mapping[str, Column], taken: Sequence[Column], failed: object, report: Report
) -> np.ndarray:
    """Which rows have every cell that they need."""
    needed = [column for role, column in roles.items() if role in _REQUIRED] + list(taken)
    stated = build.status_column(roles)
    known = np.ones(len(next(iter(roles.values())).cells), bool)
    if stated and not status.is_ticked(stated[0], failed):
        known = ~stated[0].missing
    is_running = roles["end"].missing if "end" in roles else False
    kept = (known | is_running) & ~np.any([c.missing for c in needed], 0)
    if "lower" in roles:
        kept &= ~(roles["lower"].missing & roles["upper"].missing)
    report.notes.append(f"{np.sum(~kept)} incomplete rows left out")
    if not kept.any():
        raise DataError("Every row has an empty cell in a column that is used. Fill them in.")
    if stated and not kept[known].all():
        running = status.statuses(stated[0].rows(known), stated[1], failed, Report()) == 0
        lost = ~kept[known]
        for kind, rows in (("are still running", running), ("failed", ~running)):
            if not 0 < rows.sum() < len(rows):
                break
            problem = (
                f"{option('skip_incomplete')} leaves out {lost[rows].sum()} of the {rows.sum()} "
                f"rows of units that {kind}, which biases any fit. Fill in their cells."
            )
            if rows is running and (lost == rows).all():
                raise DataError(problem)
            only = lost[rows].sum() > 1 and not lost[~rows].any()
            if only or lost[rows].mean() > 0.2 + 2 * lost[~rows].mean():
                report.warn(problem)
    return kept


def _lifetimes(
    roles: Mapping[str, Column],
    found: Ages,
    covariates: Sequence[Column],
    by: Column | None,
    mark: str,
    failed: object,
    report: Report,
) -> Lifetimes:
    source = next(iter(roles.values()))
    rows, groups = np.arange(len(source.cells)), None if by is None else build.labels(by)
    names = () if by is None or groups is None else build.group_names(by, groups)
    try:
        if "survivors" in roles:
            if covariates or roles.keys() - {"time", "survivors", "deaths"}:
                raise DataError("A life table has only ages, survivors and deaths.")
            parts, age = [], mortality.starts_of_bands(found)
            for group in _split(groups, names) or [rows]:
                rows = group[np.argsort(age[group], kind="stable")]
                parts.append(mortality.life_table(roles, age, rows, mark))
        else:
            make, every = build.maker(roles, found, covariates, groups, mark, failed, report)
            parts = []
            for at in [slice(None)] if groups is None else _split(groups[every], names):
                rows = every[at]
                parts.append(make(at))
        result = Lifetimes.stack(parts) if names else parts[0]
    except convert.RowsError as error:
        lines = source.lines[rows[np.minimum(error.rows, len(rows) - 1)]]
        raise DataError(error.in_lines(lines, source.unit)) from None
    result.groups = names or None
    return result


def _split(groups: np.ndarray | None, names: Sequence[str]) -> list[np.ndarray]:
    rows: dict[str, list[int]] = {name: [] for name in names}
    for row, name in enumerate(() if groups is None else groups):
        rows[name].append(row)
    if empty := [name for name, own in rows.items() if not own]:
        raise DataError(f"The group {empty[0]!r} has no units. Remove its rows.")
    return [np.array(own) for own in rows.values()]


def _announce(
    data: Lifetimes,
    source: "Source | Frame",
    by: str | None,
    unused: Sequence[Column],
    report: Report,
) -> Lifetimes:
    """Record how the data were read, and warn of what is in doubt."""
    if by and data.groups:
        data.groups = labels = ColumnLabels(data.groups)
        labels.column = by
    title = "a DataFrame" if frames.is_frame(source) else "the input"
    if isinstance(source, str | os.PathLike) and source != "-":
        title = os.fspath(source)
    if names := ", ".join(c.name for c in unused if c.name):
        report.notes.append(f"not used: {names}")
    data.origin = f"Read {title}: {'; '.join(report.notes)}."
    for doubt in report.doubts[:10]:
        warn(doubt, UserWarning)
    return data


def read(
    source: "Source | Frame",
    *,
    time: str | None = None,
    event: str | None = None,
    censored: str | None = None,
    lower: str | None = None,
    upper: str | None = None,
    entry: str | None = None,
    weight: str | None = None,
    survivors: str | None = None,
    horizon: str | None = None,
    cause: str | None = None,
    system: str | None = None,
    deaths: str | None = None,
    exposure: str | None = None,
    start: str | None = None,
    end: str | None = None,
    until: str | datetime.date | np.datetime64 | None = None,
    unit: str | None = None,
    dayfirst: bool | None = None,
    covariates: str | Sequence[str] = (),
    by: str | None = None,
    failed: object = None,
    skip_incomplete: bool = False,
    decimal: str | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Lifetimes:
    """Read a table of life data, of up to 256 MiB.

    Columns are found by their names and values, or named here; "none" says that there is none. What
    could mean two things is a `DataError`, and what is left aside but could matter is a warning.
    The result's `origin` says how it was read. A Nevada chart of shipments and returns is known by
    its layout, and its ages are counted in periods.

    Args:
        source: A text, xlsx, xls, ods or Parquet file, by its path or open; "-" for standard input;
            or a pandas, Polars or Arrow table.
        time: The column of ages at failure or last sight.
        event: A status column in which true means failed.
        censored: A status column in which true means still running.
        lower: The starts of intervals.
        upper: The ends of intervals.
        entry: The ages at which watching began.
        weight: The number of units in each row.
        survivors: The survivors of a life table, whose ages are `time`.
        horizon: The ages, or dates, by which units had to fail to be in the table.
        cause: The cause of each failure. Without a status, a blank is a unit still running.
        system: The label of each row's system, in a table of repairs.
        deaths: The deaths in each band of age.
        exposure: The time lived in each band of age, beside its `deaths`.
        start: The dates on which units began to age.
        end: The dates on which they failed or, by their status, were last seen.
        until: The date to which units with no end have run, or a column of such dates.
        unit: For dates (by default "days") and durations (by default "hours").
        dayfirst: Whether 03/04/2024 is in April, if no date in the table shows it.
        covariates: Columns, or a formula of them, for regression.
        by: A column that splits the rows into a batch, whose labels are the result's `groups`.
        failed: The status, or several, that means a failure. Any other is a unit still running.
        skip_incomplete: Leave out, and count, the rows that have an empty cell in a column used.
        decimal: "." or ",".
        separator: One character, "tab" or "space".
        encoding: Such as "cp1250".
        sheet: The sheet of a workbook.

    Examples:
        >>> import io
        >>> jh.read(io.StringIO("Hours,Status\\n120,Failed\\n450,Suspended\\n"))
        Lifetimes(2 units: 1 failed, 1 still running)
    """
    if decimal not in (None, ".", ",") or (event and censored):
        raise ValueError('`decimal` is "." or ",", and `event` excludes `censored`.')
    given = {
        "time": time, "event": event, "censored": censored, "lower": lower, "upper": upper,
        "entry": entry, "weight": weight, "survivors": survivors, "start": start, "end": end,
        "horizon": horizon, "cause": cause, "system": system, "deaths": deaths,
        "exposure": exposure,
    }  # fmt: skip
    named = {role: str(name) for role, name in given.items() if name is not None}
    if "time" in named and "end" in named:
        raise DataError(f"Give {option('time')}, or {option('start')} and {option('end')}.")
    wanted = [covariates] if isinstance(covariates, str) else list(covariates)
    labels, report = [by] if by else [], Report()
    texts = [*labels, *(named[x] for x in ("cause", "system") if x in named)]
    categories = covariate_columns.named_categories(wanted)
    texts += [*categories, *(x for x in map(str, wanted) if kind_of(x) == "identity")]
    form = Format(decimal, separator, encoding, sheet, may_be_chart=named.keys() <= {"weight"})
    table = table_of(source, form, [*named.values(), *wanted, *labels], texts, report)
    if isinstance(table, Chart):
        if named or wanted or until is not None or unit or failed is not None:
            raise DataError(
                "This is a Nevada chart, whose ages are counted in its own periods. Leave out "
                "`weight`, `covariates`, `until`, `unit` and `failed`, which do not apply to it."
            )
        data, unused = nevada.read(table, by, decimal, dayfirst, report)
        return _announce(data, source, by, unused, report)
    columns = table.columns
    if isinstance(until, str) and any(until == c.name for c in columns):
        named["until"] = until
    taken = [c for name in wanted for c in covariate_columns.columns_for(columns, name)]
    taken = list({c.name: c for c in taken}.values())
    count = len(taken)
    taken += [pick(columns, x) for x in labels]
    roles, spare = assign(columns, named, taken, table.separator, until is not None, report)
    spare |= {c: None for c in columns if c.is_blank and c not in (*roles.values(), *taken)}

    def keep(rows: np.ndarray) -> None:
        nonlocal roles, spare, taken
        if not rows.all():
            roles = {role: c.rows(rows) for role, c in roles.items()}
            spare = {c.rows(rows): kind for c, kind in spare.items()}
            taken = [c.rows(rows) for c in taken]

    keep(doubts.units_only(columns, roles, report))
    if skip_incomplete:
        keep(_complete(roles, taken, failed, report))
    doubts.examine(roles, spare, named, report)
    if table.errors_are_blank and any(
        roles[x].missing.any() for x in roles.keys() & {"upper", "end"}
    ):
        report.warn("In an xls file an error such as #N/A reads as a blank: save it as xlsx.")
    taken[:count] = [
        covariate_columns.with_labels_kept(c, categories, report) for c in taken[:count]
    ]
    numeric = [c for role, c in roles.items() if role in (*AGES, *_COUNTS)]
    numeric += [c for c in taken[:count] if c.is_numeric and c.categories is None]
    mark = decimal or decimal_mark(numeric, table.separator)
    found = ages(roles, mark, until, unit, dayfirst, report)
    regressors = [dataclasses.replace(c, name=c.heading or c.name) for c in taken[:count]]
    data = _lifetimes(roles, found, regressors, taken[-1] if by else None, mark, failed, report)

    sources = [f"{role.replace('unclear', 'status')} from {c.name!r}" for role, c in roles.items()]
    report.notes[:0] = sources
    if mark == ",":
        report.notes.append("decimal commas")
    return _announce(data, source, by, list(spare), report)
