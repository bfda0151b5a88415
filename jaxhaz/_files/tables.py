"""From any source to its columns."""

import io
import os
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np

from .._errors import DataError, kind_of
from . import charts, frames, header, periods, sheets, workbooks
from .charts import Chart
from .column import Column, Example, marks_of
from .frames import Frame
from .report import Report
from .sheets import Sheet, Source
from .vocabulary import normal

if TYPE_CHECKING:
    import pandas as pd

_LONG = 2**17  # Characters, from which pandas repays the time that it takes to load.


class Format(NamedTuple):
    decimal: str | None
    separator: str | None
    encoding: str | None
    sheet: str | None
    may_be_chart: bool


class Table(NamedTuple):
    columns: list[Column]
    separator: str = ""
    errors_are_blank: bool = False


def _examples(head: Sheet, first: int) -> dict[int, Example]:
    """For each column, an early number that can have only one decimal mark."""
    found: dict[int, Example] = {}
    for row, line in zip(head.rows[first : first + 200], head.lines[first:], strict=False):
        for i, cell in enumerate(map(str, row)):
            if len(marks := marks_of(cell)) == 1:
                found.setdefault(i, Example(cell, marks[0], line))
    return found


def _of_clean_text(
    text: str, form: Format, named: Sequence[str], labels: Sequence[str], notes: list[str]
) -> Table | None:
    """By pandas, if every line is one whole row; else None."""
    import pandas as pd

    head = sheets.from_text(text[: text.rfind("\n", 0, _LONG // 4)], form.separator, form.decimal)
    if len(head.rows) < 4 or text[:5].lower().lstrip('"').startswith("sep"):
        return None
    if form.may_be_chart and charts.of_sheet(head):
        return None
    own_notes: list[str] = []
    names, headings, at = header.names_of(head, named, own_notes)
    first, examples = head.lines[at], _examples(head, at)
    decimal = form.decimal or ("," if {x.mark for x in examples.values()} == {","} else ".")
    content = text.encode(errors="replace")

    # Before pandas 3.1 the default drops digits after leading zeros. Since, the option warns.
    is_old = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)

    def parsed(as_text: Sequence[int]) -> "pd.DataFrame":
        with warnings.catch_warnings(action="error"):
            return pd.read_csv(
                io.BytesIO(content), sep=head.separator, header=None, skiprows=first - 1,
                dtype=dict.fromkeys(as_text, object), decimal=decimal, skipinitialspace=True,
                skip_blank_lines=False, keep_default_na=False, na_values=[""],
                float_precision="round_trip" if is_old else None,
            )  # fmt: skip

    has_commas = '"' in text if head.separator == "," else "," in text
    mark_is_open = not form.decimal and (head.separator == ";" or has_commas) and decimal in text

    def needs_text(i: int, column: "pd.Series") -> bool:
        """Pandas would settle 1.000 without asking, and would respell TRUE."""
        if column.dtype.kind == "f":
            return mark_is_open and i not in examples and bool(column.notna().any())
        return pd.api.types.infer_dtype(column) == "boolean"

    as_text = [i for i, name in enumerate(names) if normal(name) in map(normal, labels)]
    try:
        frame = parsed(as_text)
        if unsure := [i for i in frame if needs_text(i, frame[i])]:
            frame = parsed(as_text + unsure)
    except (ValueError, Warning):
        return None
    ends = np.count_nonzero(np.frombuffer(content, np.uint8) == 10) + (content[-1] != 10)
    if frame.shape != (ends - first + 1, len(names)):
        return None
    lines = np.arange(first, ends + 1)
    columns = []
    for i, name in enumerate(names):
        series = frame[i] if frame[i].dtype.kind in "iuf" else frame[i].fillna("")
        columns.append(frames.of_series(name, series, lines, "line"))
        columns[i].example, columns[i].heading = examples.get(i), headings[i]
    if all(c.missing.any() for c in columns):
        filled = ~np.logical_and.reduce(
            [c.missing if c.is_parsed else c.cells == "" for c in columns]
        )
        columns = [c.rows(filled) for c in columns]
    notes.extend(own_notes)
    return Table(columns, head.separator)


def _of_frame(frame: Frame, form: Format, named: Sequence[str]) -> Table | Chart:
    columns = frames.columns_of(frame)
    if form.may_be_chart and sum(periods.is_period(c.name) for c in columns) > 1:
        chart = charts.of_columns([*frames.index_of(frame), *columns])
        return chart or Table(columns)
    if absent := set(named) - {c.name for c in columns}:
        columns += [c for c in frames.index_of(frame) if c.name in absent]
    return Table(columns)


def table_of(
    source: "Source | Frame",
    form: Format,
    named: Sequence[str],
    labels: Sequence[str],
    report: Report,
) -> Table | Chart:
    """`named` are the columns that the user has named, and `labels` those that stay text."""
    if frames.is_frame(source):
        return _of_frame(source, form, named)
    if not (isinstance(source, str | bytes | os.PathLike) or hasattr(source, "read")):
        raise DataError(
            f"jh.read takes a path, an open file or a DataFrame, not {kind_of(source)}. "
            "For columns that you already hold, use jh.Lifetimes."
        )
    raw = sheets.contents(cast(Source, source))
    if isinstance(raw, bytes) and raw.startswith(b"PAR1"):
        columns = frames.of_parquet(raw)
        return (form.may_be_chart and charts.of_columns(columns)) or Table(columns)
    if isinstance(raw, bytes) and raw.startswith(workbooks.MARKS):
        sheet = workbooks.sheet_of(raw, form.sheet, named, report)
    else:
        text = sheets.tidy(
            raw if isinstance(raw, str) else sheets.decode(raw, form.encoding, report.notes)
        )
        del raw
        sheets.check_text(text, form.separator, form.decimal)
        if len(text) > _LONG and (table := _of_clean_text(text, form, named, labels, report.notes)):
            return table
        sheet = sheets.from_text(text, form.separator, form.decimal)
    if not sheet.rows:
        raise DataError("There are no data in the input.")
    if form.may_be_chart and (chart := charts.of_sheet(sheet)):
        return chart
    columns = header.columns_of(sheet, named, report.notes)
    return Table(columns, sheet.separator, sheet.errors_are_blank)
