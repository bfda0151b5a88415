"""A census counts the same units again at each age, so its rows must not be added up."""

import re
from collections.abc import Mapping, Sequence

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


def _steps(age: Column, groups: Sequence[Column]) -> tuple[np.ndarray, np.ndarray]:
    """The rows in order of group and age, and which of them the next row follows in its group."""
    keys = [c.places for c in groups]
    order = np.lexsort([age.rough, *keys])
    order = order[~np.isnan(age.rough[order])]
    follows = np.ones(max(len(order) - 1, 0), bool)
    for key in keys:
        follows &= np.diff(key[order]) == 0
    return order, follows


def _evidence(
    age: Column, alive: Column, deaths: Column | None, groups: Sequence[Column]
) -> tuple[float, int, bool]:
    """The share of the steps that the deaths explain, their number, and whether none rises."""
    order, follows = _steps(age, groups)
    changes = np.diff(alive.rough[order])[follows]
    if not (changes < 0).any() or not np.diff(age.rough[order])[follows].all():
        return 0.0, 0, False
    falls = bool((changes <= 0).all() and np.count_nonzero(alive.rough > 0) > 1)
    if deaths is None:
        return 0.0, len(changes), falls
    exact = misfits(alive.rough[order], np.nan_to_num(deaths.rough[order]))[:, follows] == 0
    return float(exact.mean(1).max()), len(changes), falls


def survivors(
    age: Column,
    kinds: Mapping[Column, str | None],
    deaths: Column | None,
    groups: Sequence[Column],
    report: Report,
) -> Column | None:
    """The column among `kinds` that counts those still alive at each age, if there is one."""
    has_status = any(c is not deaths and k in ("event", "unclear") for c, k in kinds.items())
    for column, kind in kinds.items():
        name = normal(column.name)
        is_alive, is_passed = (bool(re.search(x, name)) for x in (words.ALIVE, words.PASSED))
        is_possible = is_alive or is_passed or (kind is None and deaths is not None)
        if not is_possible or kind not in (None, "censored", "running count") or has_status:
            continue
        if not column.could_count or np.nanmax(column.rough) <= 2:
            continue
        explained, steps, falls = _evidence(age, column, deaths, groups)
        if is_alive and falls and deaths is None:
            return column
        if explained == 1 and falls and (is_alive or (steps > 2 and not is_passed)):
            return column
        doubt = f"Column {column.name!r} falls with age, as the survivors of one cohort do."
        if (is_alive or is_passed) and (explained == 1 or (explained >= 0.5 and steps > 2)):
            raise DataError(f"{doubt} {_REMEDY}")
        if (is_alive or is_passed) and falls:
            report.warn(f"{doubt} It is read as other units at each age. {_REMEDY}")
        if steps or not is_alive:
            continue
        for label in (c for c, k in kinds.items() if k in (None, "identity", "measurement")):
            explained, steps, falls = _evidence(age, column, deaths, [*groups, label])
            if explained > 0.5 and steps > 1:
                raise DataError(
                    f"Column {column.name!r} counts the survivors of each {label.name!r}. Split "
                    f"the table with {option('by', label.name)}, or add up the rows of each age."
                )
    return None
