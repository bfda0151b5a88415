"""What is known about each unit beside its life: numbers, or categories held as codes."""

from collections.abc import Iterable, Mapping
from typing import Protocol, TypeAlias, cast, runtime_checkable

import jax.numpy as jnp
import numpy as np

from .._errors import DataError
from .._numerics.precision import as_real, is_resident, is_traced
from .._numerics.types import Array, Values
from . import convert

# Each covariate's name and its categories, the reference first; None for a number.
Schema = tuple[tuple[str, tuple[str, ...] | None], ...]
ANY = "(other)"  # The reference category of a model that has not yet met data.


@runtime_checkable
class Frame(Protocol):
    """A pandas or Polars DataFrame."""

    @property
    def columns(self) -> Iterable[str]: ...

    def __getitem__(self, name: str, /) -> object: ...


Table: TypeAlias = Mapping[str, object] | Frame | Values  # Each column is checked as it is read.


def is_row(table: Table) -> bool:
    """Whether it is a pandas Series that could be one row of a DataFrame."""
    is_series = hasattr(table, "to_dict") and not isinstance(table, Frame)
    return is_series and all(isinstance(x, str) for x in getattr(table, "index", [0]))


def columns_of(table: Table) -> dict[str, object]:
    if hasattr(type(table), "column_names"):  # An Arrow table's `columns` are not their names.
        table = table.to_pandas()  # type: ignore[union-attr]
    if isinstance(table, Frame):
        columns = {str(name): table[name] for name in table.columns}
        if len(columns) < len(list(table.columns)):
            raise DataError("Two covariates have the same name. Rename one.")
        return columns
    if isinstance(table, Mapping) or is_row(table):
        return {str(name): column for name, column in cast(Mapping, table).items()}
    matrix = (jnp if is_traced(table) or is_resident(table) else np).asarray(table)
    if matrix.ndim < 2:
        raise DataError("Give covariates as a DataFrame, a dict, or an array with a column each.")
    return {f"x{j}": matrix[..., j] for j in range(matrix.shape[-1])}


def label(value: object) -> str:
    return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)


def declared_order(column: object) -> list[object] | None:
    """The categories of a categorical column, or [] if they have no order of their own."""
    dtype = getattr(column, "dtype", None)
    categories = getattr(dtype, "categories", None)
    # Polars shares one list among all such columns, in the order in which it first met each label.
    if type(dtype).__name__ == "Categorical":
        return []
    return None if categories is None else list(categories)


def _would_merge(cells: np.ndarray) -> bool:
    """Whether these are whole numbers too long for floats to keep apart, such as serial numbers."""
    if cells.dtype.kind == "O" and all(isinstance(x, int) for x in cells.flat):
        distinct = set(cells.flat)
    elif cells.dtype.kind in "iu" and cells.size and max(-int(cells.min()), cells.max()) > 2**53:
        distinct = set(cells.ravel().tolist())
    else:
        return False
    return len(set(map(float, distinct))) < len(distinct)


def _categories(column: object) -> list[str] | None:
    """A declared order is kept; text is taken in alphabetical order."""
    if is_traced(column) or is_resident(column):
        return None
    declared = declared_order(column)
    cells = np.asarray(column)
    if declared is None and _would_merge(cells):
        return [str(x) for x in sorted(set(cells.ravel().tolist()))]
    if declared is None and cells.dtype.kind not in "OUST":
        return None
    values = {x for x in cells.ravel().tolist() if not convert.is_missing(x)}
    if declared is None and not any(isinstance(x, str) for x in values):
        return None
    seen = set(map(label, values))
    order = [x for x in map(label, declared or ()) if x in seen]
    return order if len(order) == len(seen) else sorted(seen)


def _encode(name: str, column: object, categories: tuple[str, ...] | None) -> Array:
    if categories is None:
        return as_real(convert.array(name, column))
    cells = np.asarray(column, object)
    codes = {x: float(i) for i, x in enumerate(categories)}
    found = np.array([codes.get(label(x), np.nan) for x in cells.ravel()]).reshape(cells.shape)
    if categories[0] == ANY and len(set(map(label, cells[np.isnan(found)]))) == 1:
        return np.nan_to_num(found)
    remedy = f"Its categories are: {', '.join(categories)}."
    convert.refuse(np.isnan(found), f"`{name}` is missing or unknown", remedy, cells)
    return found


def entries(name: str, vector: Array) -> dict[str, Array]:
    """The columns of a covariate whose entries lie on a last axis."""
    return {f"{name}[{i}]": vector[..., i] for i in range(vector.shape[-1] if vector.ndim else 0)}


def rebound(own: Schema, schema: Schema) -> Schema:
    """A model's schema, checked against that of some data, which name any open reference."""
    present, result = dict(schema), []
    for name, levels in own:
        theirs = present.get(name, ())
        new = [x for x in theirs or () if x not in (levels or ())]
        if levels and levels[0] == ANY and len(new) == 1:
            levels, new = (*new, *levels[1:]), []
        if new or (theirs is None) != (levels is None) or name not in present:
            raise DataError(f"The covariate {name} or its categories differ from the model's own.")
        result.append((name, levels))
    return tuple(result)


def encode(table: Table, schema: Schema | None = None) -> tuple[dict[str, Array], Schema]:
    """The columns as numbers, by the given schema or by their own."""
    columns = columns_of(table)
    if schema is None:
        found = {name: _categories(column) for name, column in columns.items()}
        schema = tuple((name, levels and tuple(levels)) for name, levels in found.items())  # type: ignore[misc]
    for name in {
        name.partition("[")[0] for name, _ in schema if name not in columns
    } & columns.keys():
        columns |= entries(name, as_real(convert.array(name, columns[name])))
    if absent := [name for name, _ in schema if name not in columns]:
        raise DataError(f"There is no covariate {', '.join(absent)} among: {', '.join(columns)}.")
    return {name: _encode(name, columns[name], levels) for name, levels in schema}, schema
