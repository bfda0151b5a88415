"""From the rows of a log of repairs to the ages of its systems, counted from new."""

import re
from typing import NamedTuple

import numpy as np

from .._data import convert
from . import vocabulary as words
from .ages import Ages
from .column import Column, option
from .report import Report


class Log(NamedTuple):
    rows: np.ndarray  # The table's row for each entry.
    system: np.ndarray
    age: np.ndarray
    event: np.ndarray


def _summed(runs: np.ndarray, system: np.ndarray, order: np.ndarray) -> np.ndarray:
    """The total of each system's runs so far. `order` sorts the rows by system and then by time."""
    ages = np.empty_like(runs)
    for own in np.split(order, np.flatnonzero(np.diff(system[order])) + 1):
        ages[own] = runs[own].cumsum()
    return ages


def _of_times(time: Column, system: np.ndarray, age: np.ndarray, report: Report) -> np.ndarray:
    order = np.argsort(system, kind="stable")
    if re.search(words.BETWEEN_FAILURES, words.normal(time.name)):
        report.notes.append("times between failures added up in the order of the rows")
        return _summed(age, system, order)
    follows = np.diff(system[order]) == 0
    falls = (np.diff(age[order]) < 0)[follows]
    is_grouped = np.count_nonzero(np.diff(system)) == system.max()
    if is_grouped and 4 * min(falls.sum(), (~falls).sum()) > max(len(falls), 8):
        report.warn(
            f"The times in {time.name!r} rise and fall within a system, and are read as its ages "
            "from new. If they are the gaps, head the column 'Time between failures'."
        )
    return age


def _closed(log: Log, system: np.ndarray, until: np.ndarray, report: Report) -> Log:
    """A system whose last entry is a failure was repaired, and has run on to `until`."""
    order = np.lexsort((~log.event, log.age, system))
    last = order[np.diff(system[order], append=-1) != 0]
    last = last[log.event[last]]
    if np.isnan(until[last]).any():
        report.warn(
            "A system whose last row is a failure is read as watched no longer. If it ran on, give "
            f"the date of the records with {option('until')}."
        )
    last = last[until[last] > log.age[last]]
    ends = Log(last, log.system[last], until[last], np.zeros(len(last), bool))
    return Log(*map(np.concatenate, zip(log, ends, strict=True)))


def _of_runs(log: Log, system: np.ndarray, start: np.ndarray, report: Report) -> np.ndarray:
    """A system does not age between one run and the next."""
    order = np.lexsort((log.age, start, system))
    follows, runs = np.diff(system[order]) == 0, log.age[order][:-1]
    pauses = np.diff(start[order]) - runs
    overlaps = np.zeros(len(order), bool)
    overlaps[order[1:]] = follows & (pauses < -1e-6 * runs)
    remedy = "Give a system one start date throughout, or a row for each of its runs."
    convert.refuse(overlaps, "A system starts again before its last run has ended", remedy)
    if pauses[follows].sum() > runs[follows].sum():
        report.warn(
            "Each row is read as a run of its system, though the pauses between rows are longer. "
            "If the rows are outages, give the date of installation and the date of each failure."
        )
    report.notes.append("the runs of each system added up")
    return _summed(log.age, system, order)


def from_new(
    log: Log, groups: np.ndarray | None, time: Column | None, ages: Ages, report: Report
) -> Log:
    """The table may hold ages, the gaps between failures, or the dates of failures or of runs."""
    system = np.unique_inverse(log.system)[1]
    if groups is not None:  # Each group may have a "pump 1".
        system = np.unique_inverse(system + len(system) * np.unique_inverse(groups)[1])[1]
    if ages.start is None or ages.until is None:
        assert time is not None
        return log._replace(age=_of_times(time, system, log.age, report))
    first_rows = np.unique_all(system).indices
    if (ages.start == ages.start[first_rows][system]).all():
        return _closed(log, system, ages.until, report)
    return log._replace(age=_of_runs(log, system, ages.start, report))
