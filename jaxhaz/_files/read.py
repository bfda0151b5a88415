import os
import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._data import convert
from .._data.lifetimes import Lifetimes
from .._errors import DataError
from .._numerics.precision import Array
from . import header, sheets, values
from .sheets import Sheet, option
from .values import Column

_NUMERIC = ("time", "lower", "upper", "entry", "weight", "survivors", "deaths")


def _frame_columns(frame: Any) -> list[Column]:
    def cells(column: Any) -> list[Any]:
        return ["" if convert.is_missing(x) else sheets.cell(x) for x in column.to_list()]

    if len(set(frame.columns)) < len(frame.columns):
        raise DataError("Two columns have the same name. Rename one.")
    return [
        Column(str(name), cells(frame[name]), np.arange(len(frame)), "row")
        for name in frame.columns
    ]


def _choose_sheet(book: dict[str, Sheet], named: Sequence[str], notes: list[str]) -> Sheet:
    tables = {
        name: sheet
        for name, sheet in book.items()
        if any(values.is_number(x) for row in sheet.rows[:50] for x in row)
    }
    known = {name: sheet for name, sheet in tables.items() if header.find_header(sheet, named)[1]}
    likely = known or tables or book
    if len(likely) > 1:
        raise DataError(
            f"The sheets {', '.join(likely)} could each hold the data. Set {option('sheet')}."
        )
    notes.extend(f"sheet {name!r}" for name in likely)
    return next(iter(likely.values()), Sheet([], []))


def _life_table(number: dict[str, Array], roles: dict[str, Column], rows: Array) -> Lifetimes:
    age, alive = number["time"][rows], number["survivors"][rows]
    if "deaths" in number and len(age) > 1:
        left = alive - number["deaths"][rows]
        # A published table rounds each column apart.
        if (wrong := np.abs(left[:-1] - alive[1:]) > 1).any():
            problem = "survivors less deaths are not the next survivors. Correct the table."
            raise roles["deaths"].refuse(rows[wrong.argmax()], problem)
        if left[-1] > 0:
            age, alive = np.append(age, 2 * age[-1] - age[-2]), np.append(alive, left[-1])
    return Lifetimes.life_table(age, alive)


def _labels(column: Column) -> list[str]:
    if "" in column.cells:
        problem = f"the cell is empty. Fill it in, or set {option('skip_incomplete')}."
        raise column.refuse(column.cells.index(""), problem)
    return [
        unicodedata.normalize("NFC", x) if isinstance(x, str) else f"{x:.15g}" for x in column.cells
    ]


def _is_numeric(column: Column) -> bool:
    """Mostly numbers: a slip among them is then an error, not a category."""
    return 2 * sum(map(values.is_number, column.cells)) > len(column.cells)


def _build(
    roles: dict[str, Column], covariates: list[Column], by: Column | None, mark: str, failed: Any
) -> Lifetimes:
    number = {
        role: values.numbers(column, mark, np.inf if role == "upper" else None)
        for role, column in roles.items()
        if role in _NUMERIC
    }
    source = roles.get("time") or roles["lower"]
    meanings = {"event": False, "censored": True, "unclear": None}
    event = next(
        (values.failures(roles[k], x, failed) for k, x in meanings.items() if k in roles), None
    )
    if failed is not None and event is None:
        raise DataError(
            f"{option('failed')} needs a status column: name it with {option('event')}."
        )
    table = {c.name: values.numbers(c, mark) if _is_numeric(c) else _labels(c) for c in covariates}
    extra = {
        "entry": number.get("entry"),
        "weight": number.get("weight"),
        "covariates": table or None,
    }
    groups: dict[str, list[int]] = {}
    for row, label in enumerate([] if by is None else _labels(by)):
        groups.setdefault(label, []).append(row)
    rows = np.arange(len(source.cells))
    try:
        if "survivors" in roles:
            if table or roles.keys() - {"time", "survivors", "deaths"}:
                raise DataError("A life table has only ages, survivors and deaths.")
            parts = []
            for group in map(np.array, groups.values() or [rows]):
                rows = group[np.argsort(number["time"][group], kind="stable")]
                parts.append(_life_table(number, roles, rows))
        else:
            if "lower" in roles:
                open_ended = number["upper"] == np.inf
                if event is not None:
                    wrong = np.where(
                        event, open_ended, ~open_ended & (number["upper"] != number["lower"])
                    )
                    convert.refuse(
                        wrong,
                        "The status contradicts the interval",
                        f"Correct it, or set {option('event', 'none')}.",
                    )
                upper = (
                    number["upper"] if event is None else np.where(event, number["upper"], np.inf)
                )
                data = Lifetimes.between(number["lower"], upper, **extra)
            else:
                data = Lifetimes(number["time"], event, **extra)
            parts = [data[np.array(group)] for group in groups.values()] or [data]
        result = Lifetimes.stack(parts) if groups else parts[0]
    except convert.RowsError as error:
        lines = source.lines[rows[np.minimum(error.rows, len(rows) - 1)]]
        raise DataError(error.in_lines(lines, source.unit)) from None
    result.groups = tuple(groups) or None
    return result


def read(
    source: Any,
    *,
    time: str | None = None,
    event: str | None = None,
    censored: str | None = None,
    lower: str | None = None,
    upper: str | None = None,
    entry: str | None = None,
    weight: str | None = None,
    survivors: str | None = None,
    covariates: str | Sequence[str] = (),
    by: str | None = None,
    failed: Any = None,
    skip_incomplete: bool = False,
    decimal: str | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Lifetimes:
    """Read a CSV, TSV or xlsx file of up to 256 MiB, "-" for standard input, or a DataFrame.

    Columns are found by their usual names, or named here; "none" says that there is none. What is
    ambiguous is a `DataError`. The result's `origin` says how it was read.

    Args:
        censored: A status column in which true means still running.
        survivors: The survivors of a life table, whose ages are `time`.
        by: A column that splits the rows into a batch, whose labels are the result's `groups`.
        failed: The status, or several, that means a failure. Any other is a unit still running.
        skip_incomplete: Leave out, and count, the rows that have an empty cell in a column used.
        decimal: "." or ",".
    """
    if decimal not in (None, ".", ",") or (event and censored):
        raise ValueError('`decimal` is "." or ",", and `event` excludes `censored`.')
    given = {
        "time": time, "event": event, "censored": censored, "lower": lower, "upper": upper,
        "entry": entry, "weight": weight, "survivors": survivors,
    }  # fmt: skip
    named = {role: str(name) for role, name in given.items() if name is not None}
    wanted = [covariates] if isinstance(covariates, str) else list(covariates)
    notes: list[str] = []
    if hasattr(source, "columns"):
        columns, title, separator = _frame_columns(source), "a DataFrame", ""
    else:
        title = (
            os.fspath(source)
            if isinstance(source, str | os.PathLike) and source != "-"
            else "the input"
        )
        raw, names = sheets.contents(source), [*named.values(), *wanted, *filter(None, [by])]
        if isinstance(raw, bytes) and raw.startswith(b"PK\3\4"):
            found = _choose_sheet(sheets.from_workbook(raw, sheet), names, notes)
        else:
            text = raw if isinstance(raw, str) else sheets.decode(raw, encoding, notes)
            found = sheets.from_text(text, separator, decimal)
        if not found.rows:
            raise DataError(f"There are no data in {title}.")
        columns, separator = header.columns_of(found, names, notes), found.separator

    taken = [header.pick(columns, name) for name in [*wanted, *filter(None, [by])]]
    roles = header.assign(columns, named, taken)
    unused = [
        c.name for c in columns if c.name and not any(c is x for x in [*roles.values(), *taken])
    ]
    if skip_incomplete:
        needed = [c for role, c in roles.items() if role != "upper"] + taken
        keep = np.flatnonzero(~np.any([list(map(values.is_missing, c.cells)) for c in needed], 0))
        notes.append(f"{len(columns[0].cells) - len(keep)} incomplete rows left out")

        def kept(column: Column) -> Column:
            return column._replace(
                cells=[column.cells[i] for i in keep.tolist()], lines=column.lines[keep]
            )

        roles, taken = {role: kept(c) for role, c in roles.items()}, list(map(kept, taken))
    numeric = [c for role, c in roles.items() if role in _NUMERIC] + list(
        filter(_is_numeric, taken[: len(wanted)])
    )
    mark = decimal or values.decimal_mark(numeric, separator)
    data = _build(roles, taken[: len(wanted)], taken[-1] if by else None, mark, failed)
    notes[:0] = [
        f"{role.replace('unclear', 'status')} from {c.name!r}" for role, c in roles.items()
    ]
    notes += ["decimal commas"] * (mark == ",") + [f"not used: {', '.join(unused)}"] * bool(unused)
    data.origin = f"Read {title}: {'; '.join(notes)}."
    return data
