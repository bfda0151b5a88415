import copy
import dataclasses
import os
from collections.abc import Iterable, Iterator, Mapping
from typing import Protocol, Self, TypeAlias, cast, runtime_checkable

import jax
import numpy as np

from .._errors import DataError, need_kind
from .._numerics.precision import indexed, is_traced, namespace
from .._numerics.types import Ages, Array, Index, Labels, Number, Values
from . import convert, field, spells
from .columns import Columns
from .covariates import Schema, Table, label
from .records import Records


@jax.tree_util.register_pytree_node_class
class Lifetimes:
    """The ages at which units failed, or were last seen running.

    The last axis holds the units; leading axes are a batch of data sets. Columns may be lists, or
    NumPy, JAX, pandas or Polars arrays. They are checked here, unless they are traced.

    Args:
        time: The age at failure, or at the last sight of a unit still running.
        event: True or 1 for a failure, false or 0 for a unit still running. By default all failed.
        entry: The age at which a unit came under observation (left truncation).
        weight: How many units a row stands for.
        covariates: For regression: a DataFrame, a dict of columns, or an array with a column each.
            Text and categorical columns are categories.
        horizon: The age by which a unit had to fail to be in the data (right truncation).
        cause: A label for each failure, or None where it is unknown. Traced causes are places among
            those of the family, with -1 for unknown.
        cluster: A label for each row. Units with the same label may depend on one another, and the
            errors and limits of `jh.fit` allow for that.
        unit: What timedeltas are measured in, from "milliseconds" to "years" of 365.25 days.

    Examples:
        >>> jh.Lifetimes([5, 8, 9], event=[1, 0, 1], weight=[1, 40, 1])
        Lifetimes(42 units: 2 failed, 40 still running)
    """

    origin: str | None = None
    """How `jh.read` read these data."""
    groups: tuple[str, ...] | None = None
    """The label of each data set, where `jh.read` split them by a column."""

    _records: Records

    def __init__(
        self,
        time: Ages,
        event: Values | None = None,
        *,
        entry: Ages | None = None,
        weight: Values | None = None,
        covariates: Table | None = None,
        horizon: Ages | None = None,
        cause: Labels | None = None,
        cluster: Labels | None = None,
        unit: str | None = None,
    ):
        failed, valid = (np.array(True), None) if event is None else convert.events(event)
        ready, causes = {"event": failed, **_clusters(cluster)}, None
        if cause is not None:
            ready["cause"], causes = field.coded(cause, failed)
        given = _gather(ready, unit, time=time, entry=entry, weight=weight, horizon=horizon)
        lower = given.pop("time")
        if valid is not None:
            lower = namespace(valid).where(valid, lower, np.nan)
        self._records = Records.of(Columns.named(lower=lower, **given), covariates, causes)

    @classmethod
    def _of(cls, records: Records) -> Self:
        data = cls.__new__(cls)
        data._records = records
        return data

    @classmethod
    def between(
        cls,
        lower: Ages,
        upper: Ages,
        *,
        entry: Ages | None = None,
        weight: Values | None = None,
        covariates: Table | None = None,
        horizon: Ages | None = None,
        cluster: Labels | None = None,
        unit: str | None = None,
    ) -> Self:
        """Units that failed in (lower, upper].

        Equal bounds are an exact failure, `upper` = inf a unit still running, and `lower` = 0 one
        that had failed by `upper` (and after `entry`, if given).

        Args:
            lower: The last age at which each unit was known to work.
            upper: The first age at which it was known to have failed.
            entry: The age at which a unit came under observation (left truncation).
            weight: How many units a row stands for.
            covariates: As in `Lifetimes`.
            horizon: As in `Lifetimes`.
            cluster: As in `Lifetimes`.
            unit: For timedeltas, as in `Lifetimes`.
        """
        given = _gather(
            _clusters(cluster),
            unit,
            lower=lower,
            upper=upper,
            entry=entry,
            weight=weight,
            horizon=horizon,
        )
        return cls._of(
            Records.of(Columns.named(event=given["upper"] < np.inf, **given), covariates)
        )

    @classmethod
    def grouped(cls, edges: Values, counts: Values) -> Self:
        """Counts of failures in bins. With as many edges as counts, the last bin is open.

        Args:
            edges: The ages that part the bins, rising.
            counts: The failures in each bin.
        """
        edges, counts = convert.numbers("edges", edges), convert.numbers("counts", counts)
        if edges.ndim and edges.shape[-1:] == counts.shape[-1:]:
            edges = _append(edges, np.inf)
        if not (edges.ndim and counts.ndim and edges.shape[-1] == counts.shape[-1] + 1):
            raise DataError(
                f"Edges of shape {edges.shape} do not match counts of shape {counts.shape}. "
                "Give one more edge than counts, or as many if the last bin is open."
            )
        if not is_traced(edges):
            convert.refuse(np.diff(edges) <= 0, "The edges do not rise", "Put them in order.")
        return cls.between(edges[..., :-1], edges[..., 1:], weight=counts)

    @classmethod
    def life_table(cls, age: Values, survivors: Values) -> Self:
        """A cohort with so many `survivors` at each age. It enters at the first age.

        Args:
            age: Ages, rising.
            survivors: How many are alive at each.
        """
        given = _gather(age=age, survivors=survivors, ready={})
        age, alive = given["age"], given["survivors"]
        deaths = alive - _append(alive[..., 1:], 0.0)
        if not is_traced(given):
            remedy = "Give the number still alive at each age, not the deaths."
            convert.refuse(deaths < 0, "`survivors` rises after the age", remedy, age)
        table = cls.grouped(age, deaths)
        if not is_traced(age) and not age[..., 0].any():
            return table
        entry = namespace(age).broadcast_to(age[..., :1], age.shape)
        return cls._of(Records.of(records(table).columns._replace(entry=entry)))

    @classmethod
    def stopped(cls, failures: Values, units: Values) -> Self:
        """A test of so many `units` that was stopped at the last of these `failures`.

        Args:
            failures: The ages at failure.
            units: All that were on test, the failed ones too.
        """
        time = _gather(failures=failures, ready={})["failures"]
        count = time.shape[-1]
        running = convert.numbers("units", units)[..., None] - count
        if not is_traced(running) and (running < 0).any():
            raise DataError(f"{count} failures among {units} units. Count the failed units too.")
        failed = np.arange(count + 1) < count
        weight = namespace(running).where(failed, 1, running).astype(time.dtype)
        return cls(_append(time, time.max(-1, keepdims=True)), failed, weight=weight)

    @classmethod
    def repairs(
        cls,
        system: Labels,
        age: Ages,
        event: Values,
        *,
        covariates: Table | None = None,
        unit: str | None = None,
    ) -> Self:
        """The histories of systems that are repaired when they fail.

        Each row of the result is one run, which enters at the age of the repair before it. Any
        family fitted to them is the process of minimal repair; see also `jh.Repaired`.

        Args:
            system: The label of each row's system. Rows may come in any order.
            age: The system's age, counted from new.
            event: True for a failure, and false for the last age at which the system was seen.
            covariates: As in `Lifetimes`, for each row.
            unit: For timedeltas.
        """
        (failed, valid), age = convert.events(event), convert.numbers("age", age, unit)
        age = age if valid is None else namespace(valid).where(valid, age, np.nan)
        # Faults are found in the rows as they were given.
        given = cls(age, failed, covariates=covariates)
        columns, order = field.runs(system, given.time, given.event)
        xp = namespace(columns, records(given).columns)
        table = jax.tree.map(
            lambda x: xp.take_along_axis(xp.broadcast_to(x, order.shape), order, -1),
            records(given).columns.covariates,
        )
        return cls._of(
            Records(columns._replace(covariates=table), records(given).schema).verified()
        )

    @classmethod
    def spells(
        cls,
        subject: Labels,
        start: Ages,
        stop: Ages,
        event: Values,
        *,
        covariates: Table | None = None,
        cluster: Labels | None = None,
        unit: str | None = None,
    ) -> Self:
        """Subjects whose covariates change: a row for each spell in which they stay the same.

        The rows are put in order, by subject and age. Under accelerated time, age accumulates from
        spell to spell, and any time before a spell is taken to have passed under its covariates.

        Args:
            subject: The label of each row's subject.
            start: The subject's age when the spell began.
            stop: Its age when the spell ended.
            event: Whether the spell ended in the subject's failure.
            covariates: As in `Lifetimes`.
            cluster: As in `Lifetimes`.
            unit: As in `Lifetimes`.

        Examples:
            >>> jh.Lifetimes.spells(["a", "a", "b"], [0, 5, 0], [5, 9, 4], [0, 1, 0])
            Lifetimes(2 subjects in 3 spells: 1 failed)
        """
        given = records(
            cls(stop, event, entry=start, covariates=covariates, cluster=cluster, unit=unit)
        )
        codes, names = spells.codes_of("subject", subject)
        joint = convert.align({"subject": codes, "stop": given.columns.lower})
        rows = spells.by_subject(given.columns._replace(subject=joint["subject"]), names)
        return cls._of(Records(rows, given.schema).verified())

    @classmethod
    def exposure(
        cls,
        age: Values,
        deaths: Values,
        exposure: Values,
        *,
        width: Values | None = None,
        covariates: Table | None = None,
    ) -> Self:
        """The deaths in bands of age, and the time that all units spent in each.

        The deaths at age x are Poisson, with mean exposure · (H(x + width) - H(x)) / width.

        Args:
            age: Where each band begins.
            deaths: Its count of deaths.
            exposure: Its central exposure, in the unit of age.
            width: By default a band runs to the next age in the table, and the last is as wide as
                the one before.
            covariates: As in `Lifetimes`, for each band.
        """
        given = _gather({}, age=age, deaths=deaths, exposure=exposure, width=width)
        age = given.pop("age")
        upper = age + (field.widths(age) if width is None else given.pop("width"))
        columns = Columns.named(
            lower=age, event=namespace(age).ones(age.shape, bool), upper=upper, **given
        )
        held = Records.of(columns, covariates)
        if width is None:
            field.warn_of_unlike_bands(held.columns)
        return cls._of(held)

    @classmethod
    def stack(cls, data_sets: Iterable["Data"] | Mapping[str, "Data"]) -> Self:
        """Data sets of any sizes as one batch.

        Estimators take sets of like size together, so that small ones do not pay for large ones.
        The columns, and JAX transformations, see all sets padded with rows of weight 0.

        Args:
            data_sets: `Lifetimes`, or bare failure times, for each.
        """
        parts = data_sets.values() if isinstance(data_sets, Mapping) else data_sets
        batch = cls._of(Records.stacked([records(verified(part)) for part in parts]))
        batch.groups = tuple(map(label, data_sets)) if isinstance(data_sets, Mapping) else None
        return batch

    @property
    def _columns(self) -> Columns:
        return self._records.columns

    def midpoints(self) -> "Lifetimes":
        """Grouped data as exact failures at the middles of their bins, as Kumar and Gupta do it.

        An open last bin is taken to be as wide as the one before. `jh.fit` needs none of this.
        """
        self._records.need_only()
        xp, lower, upper = namespace(self), self.lower, self.upper
        width = upper - lower
        last = xp.take_along_axis(
            width, xp.argmax(xp.where(self.event, upper, -1), -1)[..., None], -1
        )
        is_last = lower == xp.where(self.event, upper, -1).max(-1, keepdims=True)
        if not is_traced(self):
            remedy = "Only an open last bin has a midpoint. Use jh.fit on the data as they are."
            convert.refuse(~self.event & ~(is_last & (last > 0)), "A unit is censored", remedy)
        middle = lower + xp.where(self.event, width, xp.where(is_last, last, np.nan)) / 2
        failed = xp.ones_like(self.event)
        columns = self._columns._replace(lower=middle, event=failed, upper=None)
        middles = verified(like(self, columns))
        middles.groups = self.groups
        return middles

    @property
    def shape(self) -> tuple[int, ...]:
        """The batch axes, then the number of rows."""
        return self._records.shape

    @property
    def lower(self) -> Array:
        """The last age at which each unit was known to work."""
        return self._columns.lower

    @property
    def upper(self) -> Array:
        """The first age at which each unit was known to have failed; inf if it never was."""
        return self._columns.filled("upper")

    @property
    def time(self) -> Array:
        """The age at failure or last sight. For a failure in an interval, its start."""
        return self._columns.lower

    @property
    def event(self) -> Array:
        """Whether each unit failed, at a known age or within an interval."""
        return self._columns.event

    @property
    def entry(self) -> Array:
        """The age at which each unit came under observation; 0 if from new."""
        return self._columns.filled("entry")

    @property
    def weight(self) -> Array:
        """How many units each row stands for."""
        return self._columns.filled("weight")

    @property
    def horizon(self) -> Array:
        """The age by which each unit had to fail to be in the data; inf if there is none."""
        return self._columns.filled("horizon")

    @property
    def cause(self) -> Array:
        """The label of each failure's cause, or None."""
        codes = self._columns.filled("cause")
        if self._records.causes is None and self._columns.cause is not None:
            return codes
        return np.array([*(self._records.causes or ()), None], object)[np.asarray(codes, int)]

    @property
    def covariates(self) -> dict[str, Array]:
        """The covariates by name, with categories as their labels."""
        columns = self._columns.covariates or {}
        return {
            name: columns[name]
            if levels is None
            else np.array(levels)[np.asarray(columns[name], int)]
            for name, levels in self._records.schema
        }

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator["Lifetimes"]:
        if len(self.shape) == 1:
            raise TypeError("Only a batch can be iterated. Use the columns, such as `data.time`.")
        return (self[i] for i in range(len(self)))

    def __getitem__(self, index: Index | str | list[str]) -> "Lifetimes":
        if isinstance(index, tuple) and index:
            first = by_place(self, index[0])
            index = cast(Index, (first, *index[1:]))
        else:
            first = index = by_place(self, index)
        part = self._chosen(index)
        if self.groups and len(part.shape) == len(self.shape) and not is_traced(index):
            labels = np.array(self.groups, object)[first]
            if np.shape(labels) == part.shape[:1]:
                part.groups = tuple(labels)
        return part

    def _chosen(self, index: Index) -> "Lifetimes":
        """Index as in an array of shape `self.shape`: data sets first, rows last."""
        if is_traced(index):
            part = jax.tree.map(lambda x: jax.numpy.asarray(x)[index], self)
            is_parted = self._records.has_spells and _picks_rows(index, len(self.shape))
            return like(part, spells.detached(part._columns)) if is_parted else part
        if not self._records.groups or isinstance(index, tuple):
            part = jax.tree.map(lambda x: indexed(x, index), self)
            if not part.shape or 0 in part.shape:
                raise IndexError("That leaves no data set. Select at least one row, with a slice.")
            if self._records.has_spells:  # Each subject's rows must stay together, and in order.
                return like(part, spells.by_subject(part._columns, None))
            if "system" in self._records.special and _picks_rows(index, len(self.shape)):
                rows = np.broadcast_to(np.arange(self.shape[-1]), self.shape)[index]
                return like(part, field.with_copies_apart(part._columns, rows))
            return part
        if isinstance(index, int | np.integer):
            return like(self, self._records.member(range(len(self))[index]))
        places = np.arange(len(self))[index]
        return self.stack(self[i] for i in places) if places.ndim else self[int(places)]

    def __repr__(self) -> str:
        if len(self.shape) > 1:
            sets = " x ".join(map(str, self.shape[:-1]))
            return f"Lifetimes({sets} data sets of up to {self.shape[-1]} rows)"
        if is_traced(self):
            return f"Lifetimes({len(self)} traced rows)"
        if (systems := self._records.systems) is not None:
            failures = self._records.failures.sum()
            return f"Lifetimes({systems} repaired systems: {failures:.10g} failures)"
        if self._records.has_spells:
            subjects = np.sum(self.weight * spells.first_spells(self._columns))
            counts = f"{subjects:.10g} subjects in {self.weight.sum():.10g} spells"
            return f"Lifetimes({counts}: {self._records.failures.sum():.10g} failed)"
        if self._columns.exposure is not None:
            deaths = f"{self._records.failures.sum():.10g} deaths"
            return f"Lifetimes({self.weight.sum():g} bands of exposure: {deaths})"
        kinds = {
            "failed": self._columns.is_exact,
            "failed in an interval": self.event & (self.upper > self.lower),
            "still running": ~self.event,
            "entered late": self.entry > 0,
            "with a horizon": self.horizon < np.inf,
        }
        units = {kind: np.sum(self.weight * rows) for kind, rows in kinds.items()}
        parts = ", ".join(f"{count:.10g} {kind}" for kind, count in units.items() if count)
        return f"Lifetimes({self.weight.sum():.10g} units: {parts})"

    def tree_flatten(self) -> tuple[tuple[Columns], tuple[Schema, field.Causes]]:
        return (self._columns,), (self._records.schema, self._records.causes)

    @classmethod
    def tree_unflatten(cls, labels: tuple[Schema, field.Causes], children: tuple[Columns]) -> Self:
        return cls._of(Records(children[0], *labels))


@runtime_checkable
class HasLifetimes(Protocol):
    def lifetimes(self) -> Lifetimes: ...


Data: TypeAlias = Lifetimes | HasLifetimes | Values


def as_lifetimes(data: Data) -> Lifetimes:
    """Bare times are failures."""
    if isinstance(data, Lifetimes):
        return data
    # Asked of the type, since a table may have a column of this name.
    method = getattr(type(data), "lifetimes", None)
    if callable(method):
        return method(data)
    if isinstance(data, str | os.PathLike) or hasattr(type(data), "columns"):
        raise DataError(
            "These data are a file's name or a whole table. Pass jh.read of it, or one column."
        )
    if isinstance(data, type) or (
        type(data).__module__.startswith("jaxhaz.") or hasattr(data, "_slots")
    ):
        need_kind(data, Lifetimes, "data, as jh.Lifetimes or bare failure times")
    return Lifetimes(cast(Values, data))


def _picks_rows(index: Index, axes: int) -> bool:
    """Whether it does more to the last of so many axes than to take it whole."""
    entries = [x for x in (index if isinstance(index, tuple) else (index,)) if x is not None]
    masks = [x for x in entries if isinstance(x, np.ndarray) and x.dtype == bool]
    used = len(entries) + sum(x.ndim - 1 for x in masks)
    reaches = used >= axes or any(x is Ellipsis for x in entries)
    last = entries[-1] if entries else Ellipsis
    return reaches and not (last is Ellipsis or (isinstance(last, slice) and last == slice(None)))


def by_place(data: Lifetimes | None, index: Index | str | list[str]) -> Index:
    """An index with any labels turned into their places."""
    if isinstance(index, str):
        return _place_of_label(data, index)
    if isinstance(index, list) or getattr(getattr(index, "dtype", None), "kind", "") in ("O", "U"):
        items = list(cast(Iterable[object], index))
        if items and all(isinstance(x, str) for x in items):
            return np.array([_place_of_label(data, str(x)) for x in items])
    return cast(Index, index)


def _place_of_label(data: Lifetimes | None, label: str) -> int:
    groups = data.groups if data is not None and data.groups else ()
    if label not in groups:
        known = ", ".join(groups[:8]) + ", ..." * (len(groups) > 8)
        remedy = f"Choose from: {known}." if groups else "Stack a dict, or read a file with `by`."
        raise KeyError(f"No data set has the label {label!r}. {remedy}")
    return groups.index(label)


def records(data: Lifetimes) -> Records:
    return data._records


def lifetimes_of(columns: Columns, schema: Schema = (), causes: field.Causes = None) -> Lifetimes:
    """Unchecked: see `verified`."""
    return Lifetimes._of(Records(columns, schema, causes))


def like(data: Lifetimes, columns: Columns) -> Lifetimes:
    """Other rows with the same labels, unchecked."""
    return lifetimes_of(columns, data._records.schema, data._records.causes)


def verified(data: Data) -> Lifetimes:
    """As `Lifetimes`, and checked unless they are traced."""
    data = as_lifetimes(data)
    held = data._records.verified()
    return data if held is data._records else Lifetimes._of(held)


def with_schema(data: Lifetimes, schema: Schema) -> Lifetimes:
    """With labels for the categories that its covariates hold as codes."""
    return Lifetimes._of(dataclasses.replace(data._records, schema=schema))


def with_categories(data: Lifetimes, schema: Schema) -> Lifetimes:
    data = copy.copy(data)
    data._records = data._records.with_categories(schema)
    return data


def relabelled(data: Lifetimes, causes: tuple[str, ...]) -> Lifetimes:
    """With its causes coded by their places among these."""
    data = copy.copy(data)
    data._records = data._records.with_causes(causes)
    return data


def _gather(
    ready: dict[str, Array], unit: str | None = None, **given: Ages | None
) -> dict[str, Array]:
    optional = ("entry", "weight", "horizon", "width")
    present = {name: x for name, x in given.items() if x is not None or name not in optional}
    return convert.align(
        {name: convert.numbers(name, x, unit) for name, x in present.items()} | ready
    )


def _clusters(labels: Labels | None) -> dict[str, Array]:
    if isinstance(labels, str):
        raise DataError(f"`cluster` takes a label for each row. Pass the column {labels!r} itself.")
    return {} if labels is None else {"cluster": spells.codes_of("cluster", labels)[0]}


def _append(x: Array, last: Number) -> Array:
    xp = namespace(x, last)
    return xp.concatenate([x, xp.broadcast_to(xp.asarray(last, x.dtype), (*x.shape[:-1], 1))], -1)
