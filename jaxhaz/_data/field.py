"""Causes, repairs and bands of exposure, as columns."""

import numpy as np

from .._errors import DataError, warn
from .._numerics.precision import is_traced, namespace, running_maximum
from .._numerics.types import Array, Labels
from . import convert
from .columns import Columns
from .covariates import label
from .rounding import noise_of
from .spells import codes_of, ranks

Causes = tuple[str, ...] | None  # None where the codes are a family's own places.


def coded(values: Labels, failed: Array) -> tuple[Array, Causes]:
    """Each failure's cause as its place among the labels, and -1 where it is unknown."""
    if is_traced(values):
        return namespace(values).asarray(values, float), None
    cells = np.asarray(values, object)
    names = np.array(["" if convert.is_missing(x) else label(x) for x in cells.flat], object)
    names = names.reshape(cells.shape)
    seen = (
        names
        if is_traced(failed)
        else np.where(convert.align({"cause": names, "event": failed})["event"], names, "")
    )
    causes = tuple(sorted(set(seen.flat) - {""}))
    return places(seen, causes), causes


def places(names: np.ndarray, causes: tuple[str, ...]) -> Array:
    known = {name: float(i) for i, name in enumerate(causes)}
    return np.array([known.get(x, -1.0) for x in names.flat]).reshape(names.shape)


def recoded(codes: Array, old: Causes, new: tuple[str, ...]) -> Array:
    """Labels match by name. Whole numbers that match no name are places, counted from 0."""
    xp = namespace(codes)
    if old is None:
        return xp.where(codes < len(new), codes, np.nan)
    by_place = not set(old) & set(new) and all(x.lstrip("-").isdigit() for x in old)
    table = [int(x) if by_place else new.index(x) if x in new else len(new) for x in old]
    # A slice of larger data keeps labels that none of its rows has.
    unknown = [i for i, place in enumerate(table) if place >= len(new)]
    if strange := [old[i] for i in unknown if is_traced(codes) or (codes == i).any()]:
        raise DataError(
            f"The data have the cause {', '.join(strange)}, which is not among: {', '.join(new)}. "
            "Give it a family, or give None where the cause is unknown."
        )
    return xp.asarray(np.maximum([*table, -1], -1), codes.dtype)[codes.astype(int)]


def runs(system: Labels, age: Array, event: Array) -> tuple[Columns, Array]:
    """A row for each run between repairs, and the place in the input of each."""
    system = codes_of("system", system)[0]
    given = convert.align({"system": namespace(system).asarray(system), "age": age, "event": event})
    xp = namespace(given)
    order = xp.lexsort((~given["event"], given["age"], given["system"]), axis=-1)
    system, age, event = (xp.take_along_axis(x, order, -1) for x in given.values())

    def before(x: Array, first: float) -> Array:
        return xp.concatenate([xp.full_like(x[..., :1], first), x[..., :-1]], -1)

    same = before(xp.ones_like(event), False) & (system == before(system, 0))
    after_the_end = same & ~before(event, True)
    if not is_traced(given):
        convert.refuse(
            np.take_along_axis(after_the_end, np.argsort(order, -1), -1),
            "A system is seen after its last age",
            "Give each system one row with no failure, at its last age seen, counted from new.",
        )
    codes = (xp.cumsum(~same, -1) - 1).astype(age.dtype)
    lower = xp.where(after_the_end | xp.isnan(system), np.nan, age)
    return Columns(lower, event, entry=xp.where(same, before(age, 0), 0), system=codes), order


def with_copies_apart(runs: Columns, rows: np.ndarray) -> Columns:
    """Runs that were taken from these rows. Each repeat of a row is of another, like system."""
    if (np.diff(np.sort(rows)) > 0).all():
        return runs
    order, places = np.argsort(rows, -1, kind="stable"), np.arange(rows.shape[-1])
    is_first = np.diff(np.take_along_axis(rows, order, -1), prepend=-1) > 0
    copy = np.empty_like(rows)
    np.put_along_axis(copy, order, places - running_maximum(places * is_first), -1)
    return runs._replace(system=ranks(copy, runs.filled("system")).astype(runs.lower.dtype))


def widths(age: Array) -> Array:
    """Each band runs to the next age in the table, and the last is as wide as the one before."""
    xp = namespace(age)
    if age.ndim > 1:
        return xp.stack([widths(x) for x in age])
    ordered, noise = xp.sort(age), noise_of(age) * age
    following, earlier = (
        xp.searchsorted(ordered, age + noise, "right"),
        xp.searchsorted(ordered, age - noise),
    )
    last = xp.where(earlier > 0, age - ordered[earlier - 1], 1.0)
    return xp.where(following < len(age), ordered[xp.minimum(following, len(age) - 1)] - age, last)


def warn_of_unlike_bands(columns: Columns) -> None:
    """Of one table whose widths were not given. A group's ages may cut another's bands short."""
    if not columns.covariates or is_traced(columns) or columns.lower.ndim > 1:
        return
    group = ranks(*columns.covariates.values())
    order = np.lexsort((columns.lower, group))
    group, age, width = (
        x[order] for x in (group, columns.lower, columns.filled("upper") - columns.lower)
    )
    gaps = np.where(np.diff(group) == 0, np.diff(age), np.nan)
    is_cut = gaps > 1.01 * width[:-1]
    cut, whole = (np.bincount(group[:-1], x) for x in (is_cut, np.isclose(gaps, width[:-1])))
    # Where no group's bands adjoin, as among cohorts that are seen now and then, gaps are natural.
    is_coarse, is_fine = (cut >= 3) & (cut > 9 * whole), (whole >= 3) & (whole > 9 * cut)
    if is_coarse.any() and is_fine.any():
        row = np.argmax(is_cut & is_coarse[group[:-1]])
        warn(
            f"The band from age {age[row]:g} is taken to be {width[row]:g} wide, up to the next "
            f"age of all. But the ages with its covariates are {gaps[row]:g} apart. Give `width`."
        )
