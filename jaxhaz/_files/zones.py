"""Put dates from different time zones, or from none, on one clock."""

import datetime as dt
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from .._errors import DataError
from . import dates
from .column import Column
from .dates import Instant
from .numbers import EMPTY
from .report import Report


class Clocks(NamedTuple):
    """The distinct instants of a column, and the place of each row among them."""

    instants: list[Instant]
    places: np.ndarray


def clocks(column: Column, dayfirst: bool | None, required: bool) -> Clocks:
    column.check()
    found = column.each(lambda x: dates.instant(x, dayfirst))
    first_rows = np.unique(column.places, return_index=True)[1]
    instants = list(found[first_rows])
    for row, instant in zip(first_rows, instants, strict=True):
        if required and np.isnan(instant.seconds):
            raise column.refuse(row, EMPTY)
    return Clocks(instants, column.places)


def _written(offset: float) -> str:
    return dt.timezone(dt.timedelta(seconds=offset)).tzname(None)


def _local_offsets(
    bare: np.ndarray, zoned: list[Instant], zone: dt.tzinfo | None, report: Report
) -> np.ndarray:
    """A date with no zone is local time where the other dates are."""
    if zone is not None:
        report.notes.append(f"dates with no zone in {zone}")
        moments = (dates.EPOCH + dt.timedelta(seconds=x) for x in bare)
        return np.array([(zone.utcoffset(x) or dt.timedelta()).total_seconds() for x in moments])
    times, offsets = np.array(sorted(zoned)).T
    if (offsets == offsets[0]).all():
        report.notes.append(f"dates with no zone in {_written(offsets[0])}")
    else:
        report.warn(
            f"The dates are in zones from {_written(offsets.min())} to {_written(offsets.max())}, "
            "so a date with no zone takes that of the nearest one. To be exact, write its zone, "
            "as in 2024-12-31 00:00+01:00."
        )
    return offsets[np.searchsorted((times[:-1] + times[1:]) / 2, bare)]


def on_one_clock(
    found: Mapping[str, Clocks], zone: dt.tzinfo | None, report: Report
) -> dict[str, np.ndarray]:
    """Seconds for each row. `zone` is the one that a DataFrame declares for its dates."""
    every = {x for each in found.values() for x in each.instants if not np.isnan(x.seconds)}
    zones = {x.zone for x in every} - {None}
    if len(zones) > 1 and (names := sorted(x for x in zones if isinstance(x, str))):
        raise DataError(
            f"The dates are in several time zones, and the offset of {names[0]} is not known here. "
            "Write each zone as an offset, such as +01:00."
        )
    zoned = [x for x in every if isinstance(x.zone, float)]
    offsets = {x: x.zone for x in zoned if isinstance(x.zone, float)}
    if zoned and (bare := [x for x in every if x.zone is None]):
        local = _local_offsets(np.array([x.seconds for x in bare]), zoned, zone, report)
        offsets |= dict(zip(bare, local, strict=True))
    return {
        role: np.array([x.seconds - offsets.get(x, 0.0) for x in instants])[places]
        for role, (instants, places) in found.items()
    }
