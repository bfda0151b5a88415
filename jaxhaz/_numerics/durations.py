"""Dates and durations where a number is wanted. NumPy would turn them into counts, in silence."""

import datetime

import numpy as np

from .._errors import warn

# pandas and Polars keep durations in these, whatever their user counts in.
_STORAGE_UNITS = ("us", "ns", "ps", "fs", "as")
_REMEDY = 'Divide durations by the unit of the data, as in `ages / np.timedelta64(1, "D")`.'


def _holds(cells: np.ndarray, kind: type) -> bool:
    return cells.dtype == object and any(isinstance(x, kind) for x in cells.flat)


def check_for_durations(cells: np.ndarray) -> None:
    """A model does not know its unit of time, so it cannot convert them."""
    if cells.dtype.kind == "M" or _holds(cells, datetime.date):
        raise TypeError(f"Expected numbers, not dates. Subtract the date of age 0. {_REMEDY}")
    unit = np.datetime_data(cells.dtype)[0] if cells.dtype.kind == "m" else None
    if unit in _STORAGE_UNITS or _holds(cells, datetime.timedelta):
        raise TypeError(f"Expected numbers, not durations, whose unit would be a guess. {_REMEDY}")
    if unit:
        warn(f'Durations are read as counts of "{unit}", which may not be meant. {_REMEDY}')
