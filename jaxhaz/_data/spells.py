"""Subjects with several rows each, and clusters of rows."""

import jax
import numpy as np

from .._numerics.precision import constant, epsilon, is_float, is_traced, namespace
from .._numerics.types import Array, Labels
from . import convert
from .columns import Columns, Covariates
from .rounding import noise_of

# Beside a row's covariates, these say when they took effect. No column can have such a name.
SINCE, UNTIL, FIRST = "\0since", "\0until", "\0first"


def ranks(*keys: Array) -> Array:
    """Each row's place among the distinct rows, which are sorted by the last key first."""
    xp = namespace(keys)
    order = xp.lexsort(keys, axis=-1)
    ordered = xp.take_along_axis(xp.stack(keys), order[None], -1)
    is_new = (xp.diff(ordered, axis=-1, prepend=ordered[..., :1]) != 0).any(0)
    return xp.take_along_axis(xp.cumsum(is_new, -1), xp.argsort(order, -1), -1)


def _traced_codes(labels: Array) -> Array:
    """Whole numbers are told apart before they become floats. Codes are NaN where that is late."""
    xp, labels = namespace(labels), constant(labels)
    codes = xp.asarray(ranks(xp.atleast_1d(labels)), float)
    if not is_float(labels):
        return codes
    is_lost = xp.isnan(labels) | may_have_merged(xp.atleast_1d(labels))[..., None]
    return xp.where(is_lost, np.nan, codes)


def codes_of(name: str, labels: Labels) -> tuple[Array, np.ndarray | None]:
    """A number for each distinct label, and the labels in that order unless they are traced."""
    if is_traced(labels):
        return _traced_codes(namespace(labels).asarray(labels)), None
    cells = np.asarray(labels)
    if cells.dtype.kind not in "biu":
        absent = np.array([convert.is_missing(x) for x in cells.flat]).reshape(cells.shape)
        convert.refuse(absent, f"`{name}` is missing", f"Name the {name} of every row.")
    names, codes = np.unique(
        cells.astype(str) if cells.dtype == object else cells, return_inverse=True
    )
    return codes.reshape(cells.shape).astype(float), names


def _before(x: Array, first: float) -> Array:
    xp = namespace(x)
    return xp.concatenate([xp.full_like(x[..., :1], first), x[..., :-1]], -1)


def first_spells(columns: Columns) -> Array:
    """Whether each row is its subject's first. Without subjects, every row is."""
    if columns.subject is None:
        return namespace(columns.lower).ones(columns.lower.shape, bool)
    return columns.subject != _before(columns.subject, np.nan)


def first_runs(columns: Columns) -> Array:
    """Whether each row is a repaired system's first run of any length."""
    return (columns.filled("entry") == 0) & (columns.lower > 0)


def last_spells(columns: Columns) -> Array:
    xp = namespace(columns)
    return xp.roll(first_spells(columns) | (columns.filled("weight") == 0), -1, -1)


def of_units(columns: Columns) -> Covariates | None:
    """What `for_units` takes. A spell's covariates hold from the end of the last, or from 0."""
    if columns.subject is None or columns.covariates is None:
        return columns.covariates
    first = first_spells(columns)
    since = namespace(columns).where(first, 0.0, _before(columns.lower, 0))
    since = namespace(columns).where(columns.subject < 0, np.nan, since)
    return columns.covariates | {SINCE: since, UNTIL: columns.lower, FIRST: first}


def by_subject(columns: Columns, names: np.ndarray | None) -> Columns:
    """The spells in order. Traced ones that conflict get a time of NaN, which is invalid."""
    xp = namespace(columns)
    order = xp.lexsort((columns.lower, columns.filled("entry"), columns.subject), axis=-1)
    rows = jax.tree.map(lambda x: xp.take_along_axis(x, order, -1), columns)
    later = ~first_spells(rows) & (rows.filled("weight") > 0)
    stopped = _before(rows.lower, 0)
    faults = {
        "has spells that overlap": later & (rows.entry < stopped * (1 - noise_of(stopped))),
        "has a spell after its failure": later & _before(rows.event, False),
    }
    for problem, bad in faults.items():
        if is_traced(bad):
            rows = rows._replace(lower=xp.where(bad, np.nan, rows.lower))
        elif bad.any():
            code = int(rows.subject[bad][0])
            name = f"numbered {code}" if names is None else names[code]
            remedy = (
                "Let each spell start where the last stopped, or later, and only the last fail."
            )
            given = np.take_along_axis(bad, np.argsort(order, -1), -1)
            convert.refuse(given, f"The subject {name} {problem}", remedy)
    return rows


def detached(columns: Columns) -> Columns:
    """Rows that were drawn without the rest of their subjects. A negative code marks their past
    as unknown, so that a model which needs it gives NaN."""
    xp = namespace(columns)
    places = xp.cumsum(xp.ones_like(xp.atleast_1d(columns.lower)), -1)
    return columns._replace(subject=-places.reshape(columns.lower.shape))


def independent(columns: Columns) -> Array | None:
    """The codes of what was sampled independently, where that is more than a row."""
    return next(
        (x for x in (columns.cluster, columns.subject, columns.system) if x is not None), None
    )


def may_have_merged(labels: Array) -> Array:
    """Whether a data set's labels are numbers so long that their precision cannot tell neighbours
    apart. In float32 a lot number such as 20240101 is one."""
    return namespace(labels).abs(labels).max(-1) >= 2 / epsilon(labels)


def places_of(codes: Array) -> Array:
    """For one data set: the same groups, numbered from 0 with none left out."""
    return jax.numpy.unique(codes, return_inverse=True, size=len(codes))[1]
