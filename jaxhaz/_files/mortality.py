"""An actuary's tables: the survivors at each age, or the deaths and the exposure in each band."""

import re
from collections.abc import Mapping

import numpy as np

from .._data import convert, field
from .._data.lifetimes import Lifetimes
from .._data.units import SECONDS, time_unit
from .._errors import DataError
from . import census
from . import vocabulary as words
from .ages import Ages
from .column import Column
from .numbers import numbers
from .report import Report
from .vocabulary import bracketed, normal


def starts_of_bands(ages: Ages) -> np.ndarray:
    """The band "<1" starts at 0, if the other rows give the starts of theirs."""
    age = ages.values["time" if "time" in ages.values else "lower"]
    if ages.marks is None or np.sum(ages.marks == "<") != 1 or age.min() == 0:
        return age
    return np.where(ages.marks == "<", 0.0, age)


def life_table(
    roles: Mapping[str, Column], age: np.ndarray, rows: np.ndarray, mark: str
) -> Lifetimes:
    """`rows` are in order of age."""
    age, alive = age[rows], numbers(roles["survivors"], mark)[rows]
    if "deaths" not in roles or len(age) < 2:
        return Lifetimes.life_table(age, alive)
    deaths = numbers(roles["deaths"], mark, 0.0)[rows]
    misfits = census.misfits(alive, deaths)
    way = int(misfits.max(1).argmin())
    # A published table rounds each column apart. A census counts whole units, so it must be exact.
    if misfits[way].any():
        way = census.AHEAD if misfits[census.AHEAD].max() <= 1 else int(misfits.sum(1).argmin())
    if (wrong := misfits[way] > (1 if way == census.AHEAD else 0)).any():
        problem = (
            "survivors less deaths are not the next survivors. Correct the table. If units were "
            "withdrawn, give a count of deaths and of withdrawals at each age, and no survivors."
        )
        raise roles["deaths"].refuse(rows[wrong.argmax() + (way != census.AHEAD)], problem)
    if way == census.AHEAD:
        if (left := alive[-1] - deaths[-1]) > 0 and not roles["deaths"].missing[rows[-1]]:
            age, alive = np.append(age, 2 * age[-1] - age[-2]), np.append(alive, left)
    elif deaths[0] and age[0] == 0:
        problem = "these units died before the count began. Write 0 to leave them out."
        raise roles["deaths"].refuse(rows[0], problem)
    elif deaths[0]:
        age, alive = np.append(0.0, age), np.append(alive[0] + deaths[0], alive)
    return Lifetimes.life_table(age, alive)


def _unit_in_name(column: Column) -> str | None:
    """In the plural, since "min age" and "age at month end" name no unit."""
    said = f"{normal(bracketed(column.name))} {normal(column.name)}".split()
    plurals = [word for word in said if len(word) > 2 and word.endswith("s")]
    return next(filter(None, map(time_unit, [bracketed(column.name), *plurals])), None)


def _in_unit_of_age(exposure: Column, age: Column, ages: Ages, report: Report) -> float:
    """The factor that converts the exposure. Unless it names a unit, it has that of the ages."""
    as_written = _unit_in_name(age) or ages.unit
    own, wanted = _unit_in_name(exposure) or as_written, ages.unit or as_written
    if own and wanted:
        return SECONDS[own] / SECONDS[wanted]
    if own and own != "years":
        report.warn(
            f"The ages are read as {own}, like {exposure.name!r}. If they are not, give their unit "
            f"in the heading, as in '{age.name} (years)'."
        )
    return 1.0


def _widths(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Bands such as 60 to 64 and 65 to 69 include their last year."""
    is_followed = lower < lower.max()
    is_inclusive = is_followed.any() and np.isin(upper[is_followed] + 1, lower).all()
    is_inclusive = is_inclusive and not np.isin(upper, lower)[upper > lower].all()
    is_single = (upper == lower).all()
    widths = upper - lower + (is_inclusive or is_single)
    earlier = widths[lower == lower[is_followed].max()][0] if is_followed.any() else np.inf
    return np.where(upper == np.inf, earlier, widths)


def bands(
    roles: Mapping[str, Column], ages: Ages, mark: str, report: Report
) -> dict[str, np.ndarray]:
    """The arguments of `Lifetimes.exposure`."""
    column = next(roles[x] for x in ("time", "lower", "end") if x in roles)
    age = starts_of_bands(ages)
    found = {name: numbers(roles[name], mark) for name in ("deaths", "exposure")}
    found["exposure"] = found["exposure"] * _in_unit_of_age(roles["exposure"], column, ages, report)
    is_open = ages.marks is not None and (ages.marks == ">").any()
    if "upper" in roles:
        convert.refuse(np.isnan(age), "A band has no start", "Fill it in, with 0 for birth.")
        is_open = np.isinf(ages.values["upper"]).any()
        found["width"] = _widths(age, ages.values["upper"])
    elif ages.marks is not None and np.sum(ages.marks == "<") > 1:
        ends, is_end = np.unique(np.append(age, 0)), ages.marks == "<"
        earlier = ends[np.maximum(np.searchsorted(ends, age) - 1, 0)]
        found["width"] = np.where(is_end, age - earlier, ends[-1] - ends[-2])
        age = np.where(is_end, earlier, age)
    elif re.search(words.MIDPOINT, f"{normal(column.name)} {bracketed(column.name)}"):
        widths = np.asarray(field.widths(age))
        if not np.allclose(widths, widths[0]):
            raise DataError(
                f"The midpoints in {column.name!r} are uneven, so they do not show where each band "
                "begins. Give those ages instead."
            )
        age = np.where(np.isclose(age, widths / 2), 0.0, age - widths / 2)
    if is_open:
        report.warn(
            "The open last band is read as no wider than the one before. Where the hazard rises "
            "much within it, remove its row."
        )
    return found | {"age": age}
