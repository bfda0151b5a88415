"""From any source to its columns."""

import io
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np

from .._data.convert import is_missing
from .._errors import DataError
from . import header, sheets, workbooks
from .column import PATTERNS, Column
from .report import Report
from .sheets import Source
from .vocabulary import normal

if TYPE_CHECKING:
    import pandas as pd
    import polars as pl

Frame: TypeAlias = "pd.DataFrame | pl.DataFrame"
_LONG = 2**17  # Characters, from which pandas repays the time that it takes to load.


class Format(NamedTuple):
    decimal: str | None
    separator: str | None
    encoding: str | None
    sheet: str | None


class Table(NamedTuple):
    columns: list[Column]
    separator: str = ""
    decimal: str | None = None
    errors_are_blank: bool = False


def _of_series(name: str, series: "pd.Series | pl.Series", lines: np.ndarray, unit: str) -> Column:
    values = np.asarray(series)
    if values.dtype.kind in "iuf":
        return Column(name, values, lines, unit)
    raw = Column.of(name, series.to_list(), lines, unit)
    if len(lines) > 20_000 and all(isinstance(x, str) for x in raw.sample):
        return Column(name, raw.each(sheets.cell), lines, unit)
    return Column.of(
        name, ["" if is_missing(x) else sheets.cell(x) for x in raw.cells], lines, unit
    )


def _of_frame(frame: Frame) -> Table:
    if len(set(frame.columns)) < len(frame.columns):
        raise DataError("Two columns have the same name. Rename one.")
    if not len(frame):
        raise DataError("The data are empty. Give at least one unit.")
    rows = np.arange(len(frame))
    return Table([_of_series(str(name), frame[name], rows, "row") for name in frame.columns])


def _of_parquet(raw: bytes) -> Table:
    try:
        from pyarrow import ArrowException, parquet
    except ImportError:
        raise DataError("Reading Parquet needs its library: pip install pyarrow.") from None
    try:
        file = parquet.ParquetFile(io.BytesIO(raw))
        about = file.metadata
        sheets.check_cells(about.num_rows * about.num_columns)
        if (
            sum(about.row_group(i).total_byte_size for i in range(about.num_row_groups))
            > sheets.MAX_BYTES
        ):
            raise sheets.too_large("Unpacked, the file")
        return _of_frame(file.read().to_pandas(ignore_metadata=True))
    except (ArrowException, OSError) as error:
        raise DataError(f"This is not a whole Parquet file ({error}). Save it again.") from None


def _of_clean_text(
    text: str, form: Format, named: Sequence[str], labels: Sequence[str], notes: list[str]
) -> Table | None:
    """By pandas, if every line is one whole row; else None."""
    import pandas as pd

    head = sheets.from_text(text[: text.rfind("\n", 0, _LONG // 4)], form.separator, form.decimal)
    if len(head.rows) < 3 or text[:5].lower().lstrip('"').startswith("sep"):
        return None
    at, own_notes = header.find_header(head, named)[0], list[str]()
    names, first = header.names_of(head, at, own_notes), head.lines[at + 1]
    shown = {
        marks[0]
        for row in head.rows[at + 1 : at + 200]
        for cell in map(str, row)
        if len(marks := [mark for mark, p in PATTERNS.items() if p.fullmatch(cell)]) == 1
    }
    decimal = form.decimal or (shown.pop() if len(shown) == 1 else None)
    as_text = {i: object for i, name in enumerate(names) if normal(name) in map(normal, labels)}
    content = text.encode(errors="replace")
    try:
        with warnings.catch_warnings(action="error"):
            frame = pd.read_csv(
                io.BytesIO(content), sep=head.separator, header=None, skiprows=first - 1,
                dtype=as_text, decimal=decimal or ".", skipinitialspace=True,
                skip_blank_lines=False, keep_default_na=False, na_values=[""],
                float_precision="round_trip",  # The default drops digits after leading zeros.
            )  # fmt: skip
    except (ValueError, Warning):
        return None
    ends = np.count_nonzero(np.frombuffer(content, np.uint8) == 10) + (content[-1] != 10)
    unsure = not decimal and any(
        x.kind == "f" and (frame[i] % 1).any() for i, x in frame.dtypes.items()
    )
    if unsure or frame.shape != (ends - first + 1, len(names)):
        return None
    lines = np.arange(first, ends + 1)
    columns = [_of_series(name, frame[i], lines, "line") for i, name in enumerate(names)]
    if all(c.missing.any() for c in columns):
        filled = ~np.logical_and.reduce(
            [c.missing if c.is_parsed else c.cells == "" for c in columns]
        )
        columns = [c.rows(filled) for c in columns]
    notes.extend(own_notes)
    return Table(columns, head.separator, decimal)


def table_of(
    source: "Source | Frame",
    form: Format,
    named: Sequence[str],
    labels: Sequence[str],
    report: Report,
) -> Table:
    """`named` are the columns that the user has named, and `labels` those that stay text."""
    if hasattr(source, "columns"):
        return _of_frame(source)
    raw = sheets.contents(source)
    if isinstance(raw, bytes) and raw.startswith(b"PAR1"):
        return _of_parquet(raw)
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
    columns = header.columns_of(sheet, named, report.notes)
    return Table(columns, sheet.separator, None, sheet.errors_are_blank)
