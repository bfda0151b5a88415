"""Users' columns as arrays, refusing whatever would be misread."""

from datetime import timedelta

import numpy as np

from .._errors import DataError
from .._numerics.precision import aligned, as_real, is_resident, is_traced, namespace
from .._numerics.types import Array, Flag
from .units import SECONDS, known_unit


class RowsError(DataError):
    """Keeps its parts, so that a reader can name the lines of its file instead."""

    rows: Array
    problem: str
    remedy: str

    def in_lines(self, lines: Array, unit: str) -> str:
        where = _listed(unit, [str(x) for x in lines[:5]], len(lines))
        return f"{self.problem} in {where}. {self.remedy}"


def _listed(unit: str, first: list[str], count: int) -> str:
    more = f" and {count - len(first)} more" if count > len(first) else ""
    return f"{unit}{'s' * (count > 1)} {', '.join(first)}{more}"


def refuse(
    bad: Flag, problem: str, remedy: str, values: Array | None = None, sets: Array | None = None
) -> None:
    """Raise a DataError that names the rows where `bad` holds, if there are any. `sets` numbers
    the data sets, where they are only some of a batch."""
    if not np.any(bad):
        return
    places = np.argwhere(np.atleast_1d(bad))

    def describe(place: Array) -> str:
        text = str(place[-1])
        if len(place) > 1:
            member = place[:-1] if sets is None else sets[place[:-1]]
            text += f" of data set {', '.join(map(str, member))}"
        if values is None:
            return text
        value = np.broadcast_to(values, np.shape(bad) or (1,))[tuple(place)]
        return f"{text} ({value:g})" if isinstance(value, np.number) else f"{text} ({value!r})"

    rows = _listed("row", [describe(place) for place in places[:5]], len(places))
    error = RowsError(f"{problem} in {rows}, counting from 0. {remedy}")
    error.rows, error.problem, error.remedy = places[:, -1], problem, remedy
    raise error


def is_missing(value: object) -> bool:
    return value is None or type(value).__name__ in ("NAType", "NaTType") or value != value


def array(name: str, values: object) -> Array:
    if is_traced(values) or is_resident(values):
        return namespace(values).asarray(values)
    if hasattr(values, "columns"):
        raise DataError(f"`{name}` is a whole table. Pass one column of it, as table['name'].")
    if isinstance(values, np.ma.MaskedArray):
        refuse(values.mask, f"`{name}` is masked", "Fill those rows in, or remove them.")
    try:
        found = np.asarray(values)
    except ValueError:
        raise DataError(
            f"The rows of `{name}` differ in length. Make a Lifetimes of each data set, "
            "and join them with Lifetimes.stack."
        ) from None
    if found.dtype.kind in "mM":
        raise DataError(
            f"`{name}` holds dates or durations, whose unit would be a guess. Give durations, "
            'such as end - start, and their `unit`, such as unit="days".'
        )
    if found.dtype.kind in "biuf":
        return _own_copy(found)
    cells = found.astype(object)
    missing = np.array([is_missing(x) for x in cells.flat], bool).reshape(cells.shape)
    if any(isinstance(x, timedelta) for x in cells.flat):
        raise DataError(f'`{name}` holds durations. Give their `unit`, such as unit="days".')
    numeric = np.array([_is_number(x) for x in cells.flat], bool).reshape(cells.shape)
    refuse(~missing & ~numeric, f"`{name}` is not a number", "Convert it to numbers first.", cells)
    return np.where(missing, np.nan, cells).astype(float)


def _own_copy(x: Array) -> Array:
    """A copy, since the caller may reuse the buffer."""
    if x.size < 2**16:
        return np.array(x)
    copy = aligned(x.shape, x.dtype)
    copy[...] = x
    return copy


def _is_number(value: object) -> bool:
    return hasattr(value, "__float__") and not isinstance(value, str | complex | np.timedelta64)


def _in_unit(values: object, unit: str) -> object:
    """Durations as numbers of this unit. Anything else stays as it is."""
    seconds = SECONDS[known_unit(unit)]
    cells = values if is_traced(values) or hasattr(values, "columns") else np.asarray(values)
    if isinstance(cells, np.ndarray) and cells.dtype.kind == "m":
        return (
            cells.astype("m8[us]" if np.datetime_data(cells.dtype)[0] in "YM" else cells.dtype)
            / np.timedelta64(1, "s")
            / seconds
        )
    if not (isinstance(cells, np.ndarray) and cells.dtype == object):
        return values
    return np.frompyfunc(
        lambda x: x.total_seconds() / seconds if isinstance(x, timedelta) else x, 1, 1
    )(cells)


def numbers(name: str, values: object, unit: str | None = None) -> Array:
    found = array(name, values if unit is None or name == "weight" else _in_unit(values, unit))
    if found.dtype == bool and name != "weight":
        raise DataError(f"`{name}` holds true/false, not times. Are the arguments in order?")
    return as_real(found)


def events(values: object) -> tuple[Array, Array | None]:
    """Event codes as true/false. For traced codes, also which of them are valid."""
    codes = array("event", values)
    if codes.dtype == bool:
        return codes, None
    failed = codes == 1
    valid = failed | (codes == 0)
    if is_traced(codes):
        return failed, valid
    if not valid.all():
        like_r = np.isin(codes, (1, 2)).all()
        hint = " If these are R's codes (1 censored, 2 failed), pass event == 2." if like_r else ""
        remedy = "Use 1 or true for a failure, 0 or false for a unit still running." + hint
        refuse(~valid, "`event` is neither 0 nor 1", remedy, codes)
    return failed, None


def align(columns: dict[str, Array]) -> dict[str, Array]:
    """Broadcast scalars and leading axes, but never one unit over many."""
    lengths = {name: x.shape[-1] for name, x in columns.items() if x.ndim}
    if not lengths:
        raise DataError("The data are a single number. Pass a list or array, one entry a unit.")
    if len(set(lengths.values())) > 1:
        found = ", ".join(f"`{name}` has {length}" for name, length in lengths.items())
        raise DataError(f"The lengths differ: {found}. Give every column one entry for each unit.")
    try:
        shape = np.broadcast_shapes(*(x.shape for x in columns.values()))
    except ValueError:
        found = ", ".join(f"`{name}` is {x.shape}" for name, x in columns.items())
        raise DataError(f"The shapes differ: {found}. Leading axes must broadcast.") from None
    if 0 in shape:
        raise DataError("The data are empty. Give at least one unit.")
    return {
        name: x if x.shape == shape else namespace(x).broadcast_to(x, shape)
        for name, x in columns.items()
    }
