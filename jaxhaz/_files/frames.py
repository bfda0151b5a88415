"""From a pandas, Polars or Arrow table, or a Parquet file, to its columns."""

import contextlib
import datetime
import io
import zoneinfo
from collections.abc import Sequence
from typing import TYPE_CHECKING, TypeAlias, cast

import numpy as np

from .._data.convert import is_missing
from .._data.covariates import declared_order
from .._errors import DataError
from . import sheets
from .column import Column, as_label

if TYPE_CHECKING:
    import pandas as pd
    import polars as pl
    import pyarrow as pa

Frame: TypeAlias = "pd.DataFrame | pl.DataFrame | pa.Table"
_MANY = 20_000  # Rows, from which each distinct cell is converted only once.
_EXACT = 2**53  # A float holds every whole number below this.


def _cell(value: object) -> str | float:
    if isinstance(value, np.ndarray):
        return str(value)
    return "" if is_missing(value) else sheets.cell(value)


def _zone(values: Sequence[object]) -> datetime.tzinfo | None:
    """The named time zone of a column of dates, which knows when the clocks change."""
    first = next((x for x in values if _cell(x) != ""), None)
    if isinstance(first, datetime.datetime) and first.tzinfo:
        with contextlib.suppress(KeyError, ValueError, OSError):
            return zoneinfo.ZoneInfo(str(first.tzinfo))
    return None


def _is_merely_sorted(dtype: object) -> bool:
    """Whether it is a pandas category such as `astype("category")` makes."""
    if getattr(dtype, "ordered", True):
        return False
    return bool(cast("pd.CategoricalDtype", dtype).categories.is_monotonic_increasing)


def of_series(name: str, series: "pd.Series | pl.Series", lines: np.ndarray, unit: str) -> Column:
    values, order = np.asarray(series), declared_order(series)
    categories = None if order is None else tuple(as_label(_cell(x)) for x in order)
    is_sorted = _is_merely_sorted(series.dtype)
    # Whole numbers with a blank among them come as floats, which would round a long label.
    is_rounded = values.dtype.kind == "f" and "float" not in str(series.dtype).lower()
    is_rounded = is_rounded and bool((np.abs(values) >= _EXACT).any())
    if values.dtype.kind in "iuf" and values.ndim == 1 and not is_rounded:
        return Column(name, values, lines, unit, categories, is_sorted=is_sorted)
    listed = series.to_list()
    if len(lines) > _MANY and set(map(type, listed)) == {str}:
        cells = Column.of(name, listed, lines, unit).each(sheets.cell)
    else:
        cells = np.fromiter(map(_cell, listed), object, len(listed))
    return Column(name, cells, lines, unit, categories, _zone(listed), is_sorted)


def _of_arrow(table: "pa.Table") -> "pd.DataFrame":
    import pandas as pd
    import pyarrow as pa

    # Parquet keeps categories that are numbers only in the note that pandas leaves.
    noted = (table.schema.pandas_metadata or {}).get("columns", [])
    declared = {x["field_name"] for x in noted if x["pandas_type"] == "categorical"}
    frame = table.to_pandas(ignore_metadata=True, integer_object_nulls=True)
    for field in table.schema:
        column = frame[field.name]
        if not pa.types.is_dictionary(field.type):
            if field.name in declared:
                frame[field.name] = pd.Categorical(column)
        elif not (field.type.ordered or field.name in declared):
            # Such a dictionary is in order of first appearance, which nobody declared.
            frame[field.name] = column.cat.reorder_categories(sorted(column.cat.categories))
    return frame


def is_frame(source: object) -> bool:
    return hasattr(type(source), "columns")


def columns_of(frame: Frame) -> list[Column]:
    if hasattr(type(frame), "collect"):
        raise DataError("This table has not been computed. Pass frame.collect() instead.")
    is_arrow = hasattr(type(frame), "column_names")
    names = list(frame.column_names if is_arrow else frame.columns)  # type: ignore[union-attr]
    if len(set(names)) < len(names):
        raise DataError("Two columns have the same name. Rename one.")
    if not len(frame) or not names:
        raise DataError("The data are empty. Give at least one unit.")
    if is_arrow:
        frame = _of_arrow(frame)
    rows = np.arange(len(frame))
    return [of_series(str(name), frame[name], rows, "row") for name in names]


def index_of(frame: Frame) -> list[Column]:
    """The labels that pandas keeps beside the columns, unless they only count the rows."""
    index = getattr(frame, "index", None)
    if index is None or (type(index).__name__ == "RangeIndex" and index.name is None):
        return []
    return [of_series(str(index.name or ""), index, np.arange(len(frame)), "row")]


def of_parquet(raw: bytes) -> list[Column]:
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
        return columns_of(file.read())
    except (ArrowException, OSError) as error:
        raise DataError(f"This is not a whole Parquet file ({error}). Save it again.") from None
