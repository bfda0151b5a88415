"""Recognise a Nevada chart: a row for each period's shipments, and a column for its returns."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._errors import DataError
from . import dates, header, status
from . import vocabulary as words
from .column import Cell, Column, Faulty, is_number
from .periods import is_period
from .sheets import Sheet
from .vocabulary import normal


class Chart(NamedTuple):
    period: Column
    shipped: Column
    returns: list[Column]
    spare: list[Column]
    separator: str = ""


def _is_staircase(returns: Sequence[Column]) -> bool:
    """Whether one lower corner of the table is empty, because later shipments are younger."""
    counts = np.stack([c.rough[: len(returns)] for c in returns], 1)
    corner = np.tril(np.ones(counts.shape, bool), -1)
    for table in (counts, counts[:, ::-1]):
        # One zero could be chance, but one blank is not.
        is_empty = np.isnan(table[corner]).all() or (corner.sum() > 2 and not table[corner].any())
        if corner.any() and is_empty and 2 * np.sum(table[~corner] > 0) > np.sum(~corner):
            return True
    return False


def _says(column: Column, pattern: str) -> bool:
    return bool(re.search(pattern, normal(column.name)))


def _shipments(others: Sequence[Column]) -> list[Column]:
    """The columns that could count the units shipped, by the best evidence that any has."""
    counts = [c for c in others if c.mostly(is_number) and not _says(c, words.NOT_SHIPPED)]
    counts = [c for c in counts if not c.numbers_the_rows]
    named = [c for c in counts if _says(c, words.SHIPPED)]
    # Of "Shipped" and "Units shipped", the first is a period.
    sized = [c for c in named or counts if c.kind == "weight" or _says(c, words.AMOUNT)]
    return sized or named or [c for c in counts if c is not others[0]]


def _is_chart(
    period: Column | None,
    shipped: Column | None,
    returns: Sequence[Column],
    others: Sequence[Column],
) -> bool:
    """Any table may have columns such as P1 and P2, so their names alone are not enough."""
    is_dated = not any(re.fullmatch(r"[^\W\d]?\d{1,4}", c.name) for c in returns)
    is_named = shipped is not None and _says(shipped, words.SHIPPED)
    statuses = [c for c in others if c.kind in ("event", "censored", "unclear")]
    if any(map(status.in_words, others)) or any(c.is_flag for c in statuses):
        return False
    ages = [c for c in others if c.kind in ("time", "age", "lower") and c.is_numeric]
    ages += [c for c in others if c.kind == "use" and not _says(c, words.PERIOD)]
    ages += [c for c in others if c is not period and not is_dated and c.mostly(dates.is_date)]
    if ages or period in statuses:
        return is_named and (is_dated or ages == [period]) and _is_staircase(returns)
    if period is None:
        return is_named and is_dated
    if is_named or (is_dated and shipped is not None and shipped.kind in ("weight", "at risk")):
        return True
    is_square = is_dated or (len(returns) > 2 and len(period.cells) <= len(returns) + 2)
    return is_square and not statuses and _is_staircase(returns)


def of_columns(columns: Sequence[Column], separator: str = "") -> Chart | None:
    """The chart that these columns are, if they are one."""
    returns = [c for c in columns if is_period(c.name)]
    others = [c for c in columns if c not in returns and c.sample]
    if len(returns) < 2 or not others:
        return None
    has_row = any(re.fullmatch(words.SHIPPED, normal(x)) for x in others[0].sample[:2])
    if has_row and any(map(is_period, others[0].sample)):
        raise DataError(
            "This Nevada chart has its shipments in a row. Transpose it, so that each period's "
            "shipments have a row and each period's returns have a column."
        )
    shipments = _shipments(others)
    labels = [c for c in others if c not in shipments[:1] and c.mostly(is_period)]
    labels = [c for c in labels if _says(c, words.PERIOD)] or labels
    if not _is_chart(next(iter(labels), None), next(iter(shipments), None), returns, others):
        return None
    if not labels:
        raise DataError(
            "This is a Nevada chart of returns, but no column gives the period of each shipment. "
            "Add one, with periods named as those of the returns are."
        )
    if len(shipments) != 1:
        names = " and ".join(repr(c.name) for c in shipments)
        problem = f"{names} could each count" if shipments else "no column counts"
        raise DataError(
            f"This is a Nevada chart of returns, but {problem} the units shipped. Give it one "
            "column of them, named Shipments."
        )
    spare = [c for c in columns if c not in (labels[0], shipments[0], *returns)]
    return Chart(labels[0], shipments[0], returns, spare, separator)


def _name(cell: Cell) -> str:
    if isinstance(cell, Faulty):
        return "" if cell.label is None else _name(cell.label)
    return cell if isinstance(cell, str) else f"{cell:.15g}"


def _heading(sheet: Sheet) -> int | None:
    """The row that names the periods of return, if one comes before any row of values."""
    for at, row in enumerate(sheet.rows[: min(header.SEARCHED, len(sheet.rows) - 1)]):
        if len(row) < 3:
            continue
        above = sheet.rows[at - 1] if at else []
        # The upper row of a heading leaves gaps over the periods, or repeats one word.
        is_below_header = len(set(above) - {""}) >= len(row)
        is_named = any(re.fullmatch(words.SHIPPED, normal(x)) for x in row)
        if is_below_header and any(map(header.is_value, row)):
            return None
        if header.is_value(row[0]) and not is_named:
            return None
        periods = [_name(x) for x in row if is_period(x)]
        if len(set(periods)) > 1 and len(periods) >= sum(map(header.is_value, row)):
            below = sheet.rows[at + 1]
            is_title = len(row) < len(below) and not is_period(below[0])
            if not is_title:
                return at
    return None


def of_sheet(sheet: Sheet) -> Chart | None:
    """The chart that this sheet holds, if it holds one."""
    at = _heading(sheet)
    if at is None:
        return None
    rows, lines = sheet.rows[at + 1 :], np.array(sheet.lines[at + 1 :])
    names = list(map(_name, sheet.rows[at]))
    # A heading may take two rows, with "Returns" above the periods.
    above = sheet.rows[at - 1] if at and len(sheet.rows[at - 1]) > 1 else []
    for i, cell in enumerate(above[: len(names)]):
        names[i] = names[i] or _name(cell)
    width = max(map(len, rows))
    names += [_name(above[i]) if i < len(above) else "" for i in range(len(names), width)]
    columns = [
        Column.of(name, [row[i] if i < len(row) else "" for row in rows], lines)
        for i, name in enumerate(names)
    ]
    chart = of_columns(columns, sheet.separator)
    if chart and not names[-1] and sheet.separator:
        header.check_width(sheet, at + 1, len(sheet.rows[at]))
    titles = [normal(x) for row in sheet.rows[:at] for x in row[:3]]
    if chart and any(re.search(words.CUMULATIVE_CHART, x) for x in titles):
        raise DataError(
            "This Nevada chart is headed as cumulative. Give each period's own returns instead."
        )
    return chart
