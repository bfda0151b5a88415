"""The arrays behind a `Lifetimes`, and the rules that they must obey."""

import functools
import operator
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np

from .._errors import DataError
from .._numerics.precision import aligned, namespace, running_maximum
from .._numerics.shared import for_each_set
from .._numerics.types import Array, Flag
from .convert import refuse

# The rows at fault, the problem, its remedy, and the values to show.
Fault = tuple[Array, str, str, Array | None]
Covariates = dict[str, Array]


class Columns(NamedTuple):
    """Arrays of one shape. A column that is None costs nothing in compiled code."""

    lower: Array
    event: Array  # Whether the unit is known to have failed, exactly or in an interval.
    upper: Array | None = None  # None if every failure is exact.
    entry: Array | None = None
    weight: Array | None = None
    covariates: Covariates | None = None
    horizon: Array | None = None  # The age by which a unit had to fail to be in the data.
    cause: Array | None = None  # A place among the labels; below 0 if unknown.
    system: Array | None = None  # From 0 up. A row is then one run, and enters at the last repair.
    exposure: Array | None = None  # A row is then a band of ages, with so many `deaths`.
    deaths: Array | None = None
    subject: Array | None = None  # A row is then one spell. Those of a subject follow in order.
    cluster: Array | None = None

    @classmethod
    def named(cls, **columns: Array) -> "Columns":
        return cls._make(map(columns.get, cls._fields))

    def with_filled(self, names: Collection[str]) -> "Columns":
        return Columns.named(**self._asdict() | {name: self.filled(name) for name in names})

    @property
    def is_exact(self) -> Array:
        """Whether the unit was seen to fail, at an age that is known."""
        return self.event & (self.filled("upper") == self.lower)

    def filled(self, name: str) -> Array:
        """An optional column, or what its absence means."""
        if (column := getattr(self, name)) is not None:
            return column
        xp = namespace(self)
        if name == "upper":
            return xp.where(self.event, self.lower, np.inf)
        return xp.full_like(self.lower, {"weight": 1, "horizon": np.inf, "cause": -1}.get(name, 0))

    def with_plain_absent_rows(self) -> "Columns":
        """A row of no weight takes the covariates of one with weight, as its own may overflow."""
        if self.weight is None or not self.covariates:
            return self
        xp, present = namespace(self), self.weight > 0
        if xp is np and present.all():
            return self
        first = xp.argmax(present, -1)[..., None]
        source = running_maximum(xp.where(present, np.arange(present.shape[-1]), first))
        moved = {name: xp.take_along_axis(x, source, -1) for name, x in self.covariates.items()}
        return self._replace(covariates=moved)

    def padded(self, size: int) -> "Columns":
        """With copies of the last unit, of no weight, up to `size` units."""
        xp, count = namespace(self), self.lower.shape[-1]

        def longer(x: Array, filler: Array) -> Array:
            if size == count:
                return x
            parts = [x, xp.repeat(filler, size - count, -1)]
            if xp is not np:
                return xp.concatenate(parts, -1)
            return np.concatenate(parts, -1, out=aligned((*x.shape[:-1], size), x.dtype))

        rest = jax.tree.map(lambda x: longer(x, x[..., -1:]), self._replace(weight=None))
        one = xp.ones((), self.lower.dtype)  # `filled` would write a column, only to be copied.
        weight = xp.broadcast_to(one, self.lower.shape) if self.weight is None else self.weight
        weight = for_each_set(lambda x: longer(x, xp.zeros_like(x[..., :1])), weight)
        return rest._replace(weight=weight)


class Checked(Columns):
    """Columns that have passed `check`, so that compiled code need not look again."""


def stack(parts: Sequence[Columns], size: int) -> Columns:
    """Data sets on a new first axis, each padded to `size` units."""
    xp = namespace([part.lower for part in parts] + [part.weight for part in parts])
    sizes = np.array([part.lower.shape[-1] for part in parts])
    optional = [
        name
        for name in ("upper", "entry", "weight", "horizon", "cause")
        if any(getattr(part, name) is not None for part in parts)
    ]
    if optional:
        parts = [part.with_filled(optional) for part in parts]
    source = (np.cumsum(sizes) - sizes)[:, None] + np.minimum(np.arange(size), sizes[:, None] - 1)
    joined = jax.tree.map(
        lambda *xs: xp.moveaxis(namespace(xs).concatenate(xs, -1)[..., source], -2, 0), *parts
    )
    present = (np.arange(size) < sizes[:, None]).reshape(-1, *(1,) * (joined.lower.ndim - 2), size)
    return joined if present.all() else joined._replace(weight=joined.filled("weight") * present)


def _faults(columns: Columns) -> Iterator[Fault]:
    lower, upper, entry, weight = columns.lower, columns.upper, columns.entry, columns.weight
    running = "For a unit still running, give the last age seen, with event=False or upper=inf."
    yield lower != lower, "The time is missing (NaN)", "Fill it in, or remove the row.", None
    yield lower < 0, "The time is negative", "Times are ages, counted from 0.", lower
    yield lower == np.inf, "The time is infinite", running, None
    if upper is not None:
        yield upper != upper, "`upper` is missing (NaN)", running, None
        yield upper < lower, "`lower` is above `upper`", "Are the two exchanged?", lower
    if entry is not None:
        bad = ~((entry >= 0) & (entry < np.inf))
        yield bad, "`entry` is negative, NaN or infinite", "Use 0 for a unit seen from new.", entry
        late = entry > lower
        if upper is not None:
            late &= ~(columns.event & (entry < upper))
        remedy = "`entry` is the age at which watching began, on the same clock as the times."
        yield late, "`entry` is after the unit's exit", remedy, entry
    if weight is not None:
        bad = ~((weight >= 0) & (weight < np.inf))
        yield (
            bad,
            "`weight` is negative, NaN or infinite",
            "Weights count units: 0 or more.",
            weight,
        )
    if (horizon := columns.horizon) is not None:
        remedy = "`horizon` is the last age at which a failure would have been recorded, or inf."
        yield (
            ~(horizon > columns.filled("entry")),
            "`horizon` is NaN, or not after entry",
            remedy,
            horizon,
        )
        outside = (lower > horizon) | ((lower == horizon) & (columns.filled("upper") > lower))
        yield outside, "The unit outlives its `horizon`", remedy, lower
        remedy = "If it failed by then, give that interval with `between`; if not, horizon=inf."
        yield (
            ~columns.event & (horizon < np.inf),
            "A unit still running has a `horizon`",
            remedy,
            None,
        )
    for name in ("cluster", "subject"):
        if (codes := getattr(columns, name)) is not None:
            remedy = "Name every row's, and give long labels as integers."
            yield codes != codes, f"`{name}` is NaN", remedy, None
    if columns.cause is not None:
        yield columns.cause != columns.cause, "`cause` is NaN", "Use -1 for unknown.", None
    if columns.exposure is not None:
        deaths, upper = columns.filled("deaths"), columns.filled("upper")
        for name, x in (("deaths", deaths), ("exposure", columns.exposure)):
            remedy = "Fill it in, or remove the row."
            yield ~((x >= 0) & (x < np.inf)), f"`{name}` is negative, NaN or infinite", remedy, x
        remedy = "`exposure` is the time that all units spent in the band."
        yield (
            (deaths > 0) & (columns.exposure == 0),
            "Deaths have no exposure",
            remedy,
            None,
        )
        bad = ~((upper > lower) & (upper < np.inf))
        yield bad, "A band's width is not above 0 and finite", "Give `width`.", None
    for name, x in (columns.covariates or {}).items():
        remedy = "Fill it in, or remove the row."
        yield ~namespace(x).isfinite(x), f"`{name}` is missing (NaN) or infinite", remedy, None


def invalid_rows(columns: Columns) -> Array:
    return functools.reduce(operator.or_, (fault[0] for fault in _faults(columns)))


def count_of_groups(columns: Columns, codes: Array) -> Array:
    """How many each data set has, of those with any weight."""
    xp = namespace(columns)
    ordered = xp.sort(xp.where(columns.filled("weight") > 0, codes, -np.inf), -1)
    return (ordered[..., 0] > -np.inf) + (ordered[..., 1:] > ordered[..., :-1]).sum(-1)


def is_valid(columns: Columns) -> Flag:
    """The traceable form of `check`, for one data set."""
    if isinstance(columns, Checked):
        return np.True_
    valid = ~invalid_rows(columns).any()
    return valid if columns.weight is None else valid & (columns.weight > 0).any()


def check(columns: Columns) -> None:
    for fault in _faults(columns):
        refuse(*fault)
    if columns.weight is not None and (empty := ~columns.weight.any(-1)).any():
        which = f" in data set {np.argwhere(empty)[0].tolist()}" if empty.ndim else ""
        raise DataError(f"Every weight is 0{which}, which leaves no data. Give at least one unit.")
    if columns.cluster is not None and (count_of_groups(columns, columns.cluster) == 1).any():
        raise DataError("Every unit is in one cluster, which leaves no way to judge the errors.")
