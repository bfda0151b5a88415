"""From columns that have their roles to `Lifetimes`."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .._data import convert
from .._data.covariates import Schema, encode
from .._data.lifetimes import Lifetimes, with_schema
from .._errors import DataError
from . import mortality, repair_logs, status
from . import vocabulary as words
from .ages import Ages
from .column import Cell, Column, Faulty, as_label, code, is_missing, is_number, option
from .numbers import EMPTY, numbers
from .report import Report
from .status import FAILED, INTERVAL, LEFT, RUNNING

_STATUS_ROLES = {"event": "event", "censored": "censored", "unclear": "unclear", "mode": "cause"}


class Units(NamedTuple):
    """Bounds and counts, each from one of the table's `rows`."""

    rows: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    weight: np.ndarray | None


def labels(column: Column, empty: bool = False) -> np.ndarray:
    def one(cell: Cell) -> str:
        if isinstance(cell, Faulty):
            if cell.label is None:
                raise ValueError(cell.problem)
            return one(cell.label)
        if cell == "" and not empty:
            raise ValueError(EMPTY)
        return as_label(cell)

    return column.each(one)


def _in_order(found: np.ndarray, order: Sequence[str] | None) -> tuple[str, ...]:
    seen = dict.fromkeys(found)
    return tuple(dict.fromkeys(x for x in order or () if x in seen) | seen)


def group_names(column: Column, found: np.ndarray) -> tuple[str, ...]:
    """The labels that were `found` in a column: in its declared order, or else as they come."""
    return _in_order(found, None if column.is_sorted else column.categories)


def status_column(roles: Mapping[str, Column]) -> tuple[Column, str] | None:
    return next(((roles[k], kind) for k, kind in _STATUS_ROLES.items() if k in roles), None)


def outcomes(
    roles: Mapping[str, Column], ages: Ages, failed: object, report: Report
) -> np.ndarray | None:
    """What became of each row's units, from a status, an end date or a mark on the time."""
    found = None
    if stated := status_column(roles):
        column, role = stated
        # A unit with no end date is still running, and needs no status to say so.
        said = ~column.missing | (True if ages.ended is None else ages.ended)
        if said.all() or status.is_ticked(column, failed):
            found = status.statuses(column, role, failed, report)
        else:
            found = np.full(len(said), RUNNING)
            if said.any():
                found[said] = status.statuses(column.rows(said), role, failed, report)
    elif failed is not None:
        raise DataError(
            f"{option('failed')} needs a status column: name it with {option('event')}."
        )
    elif "failure date" in roles:
        roles["failure date"].check()
        found = (~roles["failure date"].missing).astype(np.int8)
    elif "cause" in roles and ages.ended is None and ages.marks is None:
        alive = status.no_failure(roles["cause"])
        running = roles["cause"].each(lambda x: is_missing(x) or code(x) in alive, bool)
        status.doubt_letters(roles["cause"], report)
        found = (~running).astype(np.int8)
        if roles["cause"].missing.any():
            report.warn(
                f"With no status, a blank in {roles['cause'].name!r} is read as a unit still "
                f"running. If its cause is only unknown, name a status with {option('event')}."
            )
    if ages.ended is not None and found is None:
        return ages.ended.astype(np.int8)
    if ages.ended is not None:
        convert.refuse(~ages.ended & (found != RUNNING), "A failure has no end date", "Fill it in.")
    if ages.marks is None:
        return found
    marked = np.select([ages.marks == ">", ages.marks == "<"], [RUNNING, LEFT], FAILED)
    if found is None:
        return marked
    wrong = (ages.marks != "") & ((marked == RUNNING) != (found == RUNNING))
    convert.refuse(wrong, "The status contradicts the mark on the time", "Correct one of them.")
    return np.where(ages.marks == "<", LEFT, found)


def _of_intervals(
    lower: np.ndarray, upper: np.ndarray, found: np.ndarray | None, seen: bool
) -> Units:
    """`seen` is whether the upper bound of a unit still running is the last sight of it."""
    blank = np.isnan(lower)
    convert.refuse(blank & (upper == np.inf), "Both bounds are missing", "Fill one in.")
    lower = np.where(blank, 0.0, lower)
    if found is not None:
        left, running = found == LEFT, found == RUNNING
        one = (upper == np.inf) | (upper == lower)
        lower = np.where(
            running & (blank | seen) & (upper < np.inf), np.maximum(upper, lower), lower
        )
        lower, upper = np.where(left & one, 0.0, lower), np.where(left & one, lower, upper)
        wrong = np.where(running, (upper < np.inf) & (upper != lower), upper == np.inf)
        remedy = f"Correct it, or set {option('event', 'none')}."
        convert.refuse(wrong | (left & (lower > 0)), "The status contradicts the interval", remedy)
        upper = np.where(running, np.inf, upper)
    return Units(np.arange(len(lower)), lower, upper, None)


def _of_both(roles: Mapping[str, Column], ages: Ages, mark: str) -> Units:
    """Failures and units still running, each with a column of its own: of ages, or of counts."""
    parts = []
    for fails, side in ((True, "failure"), (False, "running")):
        counts = roles.get("failed count" if fails else "running count")
        listed = ages.values.get(f"{side} times")
        low = ages.values.get("time", ages.values.get("lower")) if listed is None else listed
        assert low is not None
        weight = numbers(counts, mark, 0.0 if listed is None else np.nan) if counts else 1 + 0 * low
        lone = np.isnan(low) != np.isnan(weight)
        if listed is not None:
            convert.refuse(lone, "An age lacks its count, or a count its age", "Fill it in.")
        high = ages.values.get("upper", low)
        low = np.nan_to_num(low, posinf=np.inf)
        if not fails:  # Those withdrawn within an interval are known to have reached its start.
            high = np.full_like(low, np.inf)
        rows = np.flatnonzero(~np.isnan(weight) & (weight != 0))
        parts.append((rows, low[rows], high[rows], weight[rows]))
    return Units(*map(np.concatenate, zip(*parts, strict=True)))


def units(
    roles: Mapping[str, Column], ages: Ages, mark: str, failed: object, report: Report
) -> Units:
    found = outcomes(roles, ages, failed, report)
    is_inspected = "time" in roles and "inspect" in words.normal(roles["time"].name)
    if is_inspected and (found is None or FAILED in found):
        report.warn(
            f"The failures are read as happening at the ages in {roles['time'].name!r}. If they "
            f"were only found then, give intervals with {option('lower')} and {option('upper')}."
        )
    if roles.keys() & {"failure times", "failed count"}:
        if "lower" in roles:
            report.warn("Units withdrawn within an interval are read as running at its start.")
        return _of_both(roles, ages, mark)
    weight = numbers(roles["weight"], mark) if "weight" in roles else None
    if "lower" in roles:
        seen = roles["lower"].kind == "last good" or roles["upper"].kind in ("time", "use")
        bounds = _of_intervals(ages.values["lower"], ages.values["upper"], found, seen)
        return bounds._replace(weight=weight)
    time = ages.values["time"]
    rows = np.arange(len(time))
    if found is None:
        return Units(rows, time, time, weight)
    remedy = f"Name the bounds with {option('lower')} and {option('upper')}."
    convert.refuse(found == INTERVAL, "An interval has only one time", remedy)
    lower = np.where(found == LEFT, 0.0, time) if LEFT in found else time
    return Units(rows, lower, np.where(found == RUNNING, np.inf, time), weight)


def _exact(found: Units) -> tuple[np.ndarray, np.ndarray]:
    """The ages, and which of them are failures."""
    event = found.upper < np.inf
    remedy = "Repairs and causes need the exact ages of failures."
    convert.refuse(event & (found.upper > found.lower), "A failure is in an interval", remedy)
    return found.lower, event


def _covariates(columns: Sequence[Column], mark: str) -> tuple[dict[str, np.ndarray], Schema]:
    """Each column as numbers or codes, and the categories that the codes stand for."""

    def filled(column: Column) -> Column:
        if column.is_parsed:
            return column
        shown = column.each(
            lambda x: x.label if isinstance(x, Faulty) and x.label is not None else x
        )
        return dataclasses.replace(column, cells=shown)

    table = {}
    schema: list[tuple[str, tuple[str, ...] | None]] = []
    for column in map(filled, columns):
        if column.categories is None and column.mostly(is_number):
            table[column.name] = numbers(column, mark)
            schema.append((column.name, None))
            continue
        found = table[column.name] = labels(column)
        levels = _in_order(found, column.categories or sorted(set(found)))
        schema.append((column.name, levels))
    codes = encode(table, tuple(schema))[0]
    return {name: np.asarray(x) for name, x in codes.items()}, tuple(schema)


Maker = Callable[[slice | np.ndarray], Lifetimes]


def maker(
    roles: Mapping[str, Column],
    ages: Ages,
    covariates: Sequence[Column],
    groups: np.ndarray | None,
    mark: str,
    failed: object,
    report: Report,
) -> tuple[Maker, np.ndarray]:
    """A function from some of the units to their `Lifetimes`, and the table's row of each unit."""

    table, schema = _covariates(covariates, mark)

    def only(what: str, *allowed: str) -> None:
        statuses = {"time", "start", "end", "until", "failure date", *_STATUS_ROLES}
        for role in roles.keys() - statuses - set(allowed):
            raise DataError(
                f"A table of {what} cannot have the {role} in {roles[role].name!r}. Remove that "
                f"column, or set {option(role, 'none')}."
            )

    def taken(columns: Mapping[str, np.ndarray], rows: slice | np.ndarray) -> dict[str, np.ndarray]:
        return {name: x[rows] for name, x in columns.items()}

    def making(kind: Callable[..., Lifetimes], given: Mapping[str, np.ndarray]) -> Maker:
        """Every group has the categories of the whole table."""

        def make(at: slice | np.ndarray) -> Lifetimes:
            coded = {name: x[at] for name, x in table.items()}
            return with_schema(kind(**taken(given, at), covariates=coded or None), schema)

        return make

    if "exposure" in roles:
        only("exposure", "exposure", "deaths", "lower", "upper")
        bands = mortality.bands(roles, ages, mark, report)
        return making(Lifetimes.exposure, bands), np.arange(len(bands["age"]))
    found = units(roles, ages, mark, failed, report)
    if "system" in roles:
        only("repairs", "system")
        log = repair_logs.Log(found.rows, labels(roles["system"]), *_exact(found))
        log = repair_logs.from_new(log, groups, roles.get("time"), ages, report)
        table = taken(table, log.rows)
        given = {"system": log.system, "age": log.age, "event": log.event}
        return making(Lifetimes.repairs, given), log.rows
    table = taken(table, found.rows)
    optional = {
        name: ages.values[name][found.rows] for name in ages.values.keys() & {"entry", "horizon"}
    }
    optional |= {} if found.weight is None else {"weight": found.weight}
    if "cause" not in roles:
        given = {"lower": found.lower, "upper": found.upper} | optional
        return making(Lifetimes.between, given), found.rows
    time, event = _exact(found)
    cause = labels(roles["cause"], empty=True)
    cause[roles["cause"].each(lambda x: is_missing(x) or code(x) in words.VAGUE, bool)] = None
    given = {"time": time, "event": event, "cause": cause[found.rows]} | optional
    return making(Lifetimes, given), found.rows
