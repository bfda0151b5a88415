"""A census counts the same units again at each age, so its rows must not be added up."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .._errors import DataError
from . import vocabulary as words
from .column import Column, option
from .report import Report
from .vocabulary import normal

# The deaths in a row may be those before the next age, since the last, or since the start.
AHEAD, SINCE_LAST, SO_FAR = range(3)
_REMEDY = (
    f"If the same units are counted again at each age, name the column with {option('survivors')}. "
    f"If each row has units of its own, set {option('survivors', 'none')}."
)


def misfits(alive: np.ndarray, deaths: np.ndarray) -> np.ndarray:
    """How far each fall in `alive` is from the deaths, with a row for each way to count them."""
    return np.abs(np.stack([deaths[:-1], deaths[1:], np.diff(deaths)]) + np.diff(alive))


def _steps(age: Column, groups: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The rows in order of group and age, and which of them the next row follows in its group."""
    order = np.lexsort([age.rough, *groups])
    order = order[~np.isnan(age.rough[order])]
    follows = np.ones(max(len(order) - 1, 0), bool)
    for key in groups:
        follows &= np.diff(key[order]) == 0
    return order, follows


class Evidence(NamedTuple):
    steps: int = 0  # From one age to the next, within a group.
    explained: float = 0.0  # The share of the steps whose fall the deaths explain.
    falls: bool = False  # Whether the count never rises.


def _evidence(
    age: Column, alive: Column, deaths: Column | None, groups: Sequence[np.ndarray]
) -> Evidence:
    order, follows = _steps(age, groups)
    changes = np.diff(alive.rough[order])[follows]
    if not len(changes) or not np.diff(age.rough[order])[follows].all():
        return Evidence()
    falls = bool((changes <= 0).all() and np.count_nonzero(alive.rough > 0) > 1)
    if deaths is None or not (changes < 0).any():
        return Evidence(len(changes), 0.0, falls)
    exact = misfits(alive.rough[order], np.nan_to_num(deaths.rough[order]))[:, follows] == 0
    return Evidence(len(changes), float(exact.mean(1).max()), falls)


def _refuse_cohorts(
    age: Column, alive: Column, deaths: Column | None, kinds: Mapping[Column, str | None]
) -> None:
    """Where ages repeat, the table may hold a census of each of several cohorts."""
    labels = [c for c, kind in kinds.items() if kind in (None, "identity", "measurement")]
    groups = {
        f"each {c.name!r}. Split the table with {option('by', c.name)}": c.places for c in labels
    }
    restarts = np.cumsum(np.diff(age.rough, prepend=0) < 0)
    groups[f"several cohorts. Label them in a column, and name it with {option('by')}"] = restarts
    for remedy, group in groups.items():
        found = _evidence(age, alive, deaths, [group])
        if found.explained > 0.5 and found.steps > 1:
            raise DataError(
                f"Column {alive.name!r} counts the survivors of {remedy}, or add up the rows of "
                "each age."
            )


def survivors(
    age: Column,
    kinds: Mapping[Column, str | None],
    deaths: Column | None,
    groups: Sequence[Column],
    report: Report,
) -> Column | None:
    """The column among `kinds` that counts those still alive at each age, if there is one."""
    if any(c is not deaths and kind in ("event", "unclear") for c, kind in kinds.items()):
        return None
    running = [c for c, kind in kinds.items() if kind in ("censored", "running count")]
    for column in running + [c for c, kind in kinds.items() if kind is None]:
        name = normal(column.name)
        is_alive, is_passed = (bool(re.search(x, name)) for x in (words.ALIVE, words.PASSED))
        if not (is_alive or is_passed) and (column in running or deaths is None):
            continue
        # A status of 0, 1 or 2 can fall with age too.
        if not column.could_count or np.nanmax(column.rough) <= (1 if deaths else 2):
            continue
        steps, explained, falls = _evidence(age, column, deaths, [c.places for c in groups])
        doubt = f"Column {column.name!r} could count the survivors of one cohort at each age."
        if is_alive and falls and column in running and len(running) > 1:
            raise DataError(
                f"{doubt} A census cannot have withdrawals too. Give the failed and the running "
                f"rows of their own, with {option('lower')}, {option('upper')} and a count."
            )
        youngest = int(np.argmin(np.nan_to_num(age.rough, nan=np.inf)))
        starts_full = column.rough[youngest] == np.nanmax(column.rough)
        # Nobody withdraws units at age 0, so a count there is of the whole cohort.
        is_from_new = starts_full and age.rough[youngest] == 0
        is_plain = is_alive and (is_from_new or (steps > 1 and "running" not in name))
        if is_plain and falls and deaths is None and column.rough.min() < column.rough.max():
            return column
        if explained == 1 and falls and (is_plain or (steps > 2 and not is_passed)):
            return column
        if not (is_alive or is_passed):
            continue
        if starts_full and (explained == 1 or (explained >= 0.5 and steps > 2)):
            raise DataError(f"Column {column.name!r} falls as the deaths are counted. {_REMEDY}")
        if column in running and ((falls and (steps > 1 or is_plain)) or (steps and is_from_new)):
            report.warn(f"{doubt} It is read as other units at each age. {_REMEDY}")
        if not steps:
            _refuse_cohorts(age, column, deaths, kinds)
    return None
