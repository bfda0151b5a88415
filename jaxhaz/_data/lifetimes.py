import copy
from collections.abc import Iterable, Iterator
from typing import Any, Protocol, Self, TypeAlias

import jax
import numpy as np

from .._errors import DataError
from .._numerics.batching import power_of_four
from .._numerics.precision import Array, Values, is_traced, namespace
from . import convert, field
from .columns import Columns, check, stack
from .covariates import Schema, encode
from .risk import exits

Group = tuple[Array, Columns]  # The places in a batch of data sets of like size, and those sets.

_SPECIAL = {
    "horizon": "a `horizon` (right truncation) into account. Use jh.fit, which does",
    "system": "the histories of repaired systems. Use jh.fit or jh.mean_cumulative",
    "exposure": "a table of deaths and exposure. Use jh.fit",
}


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
        cause: A label for each failure, or None where it is unknown. Traced causes are places
            among those of the family, with -1 for unknown.
        unit: What timedeltas are measured in, from "milliseconds" to "years" of 365.25 days.
    """

    origin: str | None = None
    """How `jh.read` read these data."""
    groups: tuple[str, ...] | None = None
    """The label of each data set, where `jh.read` split them by a column."""

    _dense: Columns | None = None
    _groups: list[Group] | None = None
    _sizes: Array = None
    _schema: Schema = ()
    _causes: field.Causes = None
    _checked = False

    def __init__(
        self,
        time: Any,
        event: Any = None,
        *,
        entry: Any = None,
        weight: Any = None,
        covariates: Any = None,
        horizon: Any = None,
        cause: Any = None,
        unit: str | None = None,
    ):
        failed, valid = (np.True_, None) if event is None else convert.events(event)
        ready = {"event": failed}
        if cause is not None:
            ready["cause"], self._causes = field.coded(cause, failed)
        given = _gather(ready, unit, time=time, entry=entry, weight=weight, horizon=horizon)
        lower = given.pop("time")
        if valid is not None:
            lower = namespace(valid).where(valid, lower, np.nan)
        self._adopt(Columns(lower, **given), covariates)

    def _adopt(self, columns: Columns, table: Any = None) -> Self:
        if table is not None:
            encoded, self._schema = encode(table)
            joint = convert.align({"the times": columns.lower} | encoded)
            shape = joint.pop("the times").shape
            columns = jax.tree.map(lambda x: namespace(x).broadcast_to(x, shape), columns)
            columns = columns._replace(covariates=joint or None)
        self._checked = not is_traced(columns)
        if self._checked:
            check(columns)
            if (
                columns.upper is not None
                and not (columns.event & (columns.upper > columns.lower)).any()
            ):
                columns = columns._replace(upper=None)
            if columns.horizon is not None and (columns.horizon == np.inf).all():
                columns = columns._replace(horizon=None)
        self._dense = columns
        return self

    @classmethod
    def between(
        cls,
        lower: Any,
        upper: Any,
        *,
        entry: Any = None,
        weight: Any = None,
        covariates: Any = None,
        horizon: Any = None,
        unit: str | None = None,
    ) -> Self:
        """Units that failed in (lower, upper].

        Equal bounds are an exact failure, `upper` = inf a unit still running, and `lower` = 0 one
        that had failed by `upper` (and after `entry`, if given).
        """
        given = _gather(
            {}, unit, lower=lower, upper=upper, entry=entry, weight=weight, horizon=horizon
        )
        return cls.__new__(cls)._adopt(Columns(event=given["upper"] < np.inf, **given), covariates)

    @classmethod
    def grouped(cls, edges: Any, counts: Any) -> Self:
        """Counts of failures in bins. With as many edges as counts, the last bin is open."""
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
    def life_table(cls, age: Any, survivors: Any) -> Self:
        """A cohort with so many `survivors` at each age. It enters at the first age."""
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
        return table._adopt(table._columns._replace(entry=entry))

    @classmethod
    def stopped(cls, failures: Any, units: Any) -> Self:
        """A test of so many `units` that was stopped at the last of these `failures`."""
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
        cls, system: Any, age: Any, event: Any, *, covariates: Any = None, unit: str | None = None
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
        xp = namespace(columns, given._columns)
        table = jax.tree.map(
            lambda x: xp.take_along_axis(xp.broadcast_to(x, order.shape), order, -1),
            given._columns.covariates,
        )
        return given._like(columns._replace(covariates=table))._verified()  # type: ignore[return-value]

    @classmethod
    def exposure(
        cls, age: Any, deaths: Any, exposure: Any, *, width: Any = None, covariates: Any = None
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
        columns = Columns(age, namespace(age).ones(age.shape, bool), upper, **given)
        return cls.__new__(cls)._adopt(columns, covariates)

    @classmethod
    def stack(cls, data_sets: Iterable[Any]) -> Self:
        """Data sets of any sizes as one batch.

        Estimators take sets of like size together, so that small ones do not pay for large ones.
        The columns, and JAX transformations, see all sets padded with rows of weight 0.
        """
        parts = [as_lifetimes(part)._verified() for part in data_sets]
        if not parts:
            raise DataError("There are no data sets to stack. Give at least one.")
        if len({part.shape[:-1] for part in parts}) > 1:
            raise DataError("These batches differ in shape. Stack their single data sets instead.")
        if len({part._schema for part in parts}) > 1:
            raise DataError(
                "The data sets differ in their covariates or categories. Make one Lifetimes of all "
                "the rows, and stack slices of it."
            )
        if len({part._parts[0].special - {"horizon"} for part in parts}) > 1:
            raise DataError("Repairs, or bands of exposure, stack only with their own kind.")
        causes = tuple(dict.fromkeys(x for part in parts for x in part._causes or ()))
        parts = [
            part if part._causes in (None, causes) else part._with_causes(causes) for part in parts
        ]
        columns, sizes = [p._columns for p in parts], np.array([p.shape[-1] for p in parts])
        batch = cls.__new__(cls)
        batch._schema, batch._causes = parts[0]._schema, causes or parts[0]._causes
        batch._checked = all(part._checked for part in parts)
        if not batch._checked or len(parts[0].shape) > 1:
            batch._dense = stack(columns, sizes.max())
            return batch
        # Every group must have the columns that any has.
        wanted = [
            x for x in ("horizon", "cause") if any(getattr(c, x) is not None for c in columns)
        ]
        columns = (
            [c._replace(**{x: c.filled(x) for x in wanted}) for c in columns] if wanted else columns
        )
        classes = np.array([power_of_four(max(size, 64)) for size in sizes.tolist()])
        places = [np.flatnonzero(classes == size) for size in np.unique(classes)]
        batch._groups = [(at, stack([columns[i] for i in at], sizes[at].max())) for at in places]
        batch._sizes = sizes
        return batch

    def _verified(self) -> Self:
        """Check data that were made under a transformation and have since become concrete."""
        if self._checked or is_traced(self._columns):
            return self
        columns = jax.tree.map(np.asarray, self._columns)
        return self._like(columns)._adopt(columns)

    @property
    def _columns(self) -> Columns:
        if self._dense is None:
            self._dense = stack([part._columns for part in self], self.shape[-1])
        return self._dense

    @property
    def _parts(self) -> list[Columns]:
        """All the rows, without padding a stack to its longest member."""
        return [self._columns] if self._groups is None else [group for _, group in self._groups]

    def _like(self, columns: Columns) -> Self:
        """Other rows with the same labels, unchecked."""
        return self._of(columns, self._schema, self._causes)

    def _with_causes(self, causes: tuple[str, ...]) -> Self:
        def recoded(columns: Columns) -> Columns:
            return columns._replace(cause=field.recoded(columns.cause, self._causes, causes))

        data = copy.copy(self)
        data._dense = None if self._groups else recoded(self._columns)
        data._groups = self._groups and [(at, recoded(group)) for at, group in self._groups]
        data._causes = causes
        return data

    def _need_only(self, honoured: frozenset[str]) -> None:
        for name in self._parts[0].special - honoured:
            raise DataError(f"This method cannot take {_SPECIAL[name]}.")

    def _equals(self, other: "Lifetimes") -> bool:
        names = ("lower", "upper", "entry", "weight", "horizon", "exposure", "deaths")
        return all(np.array_equal(self._columns.filled(x), other._columns.filled(x)) for x in names)

    @property
    def _failures(self) -> Array:
        """How many each row holds."""
        deaths = self._columns.deaths
        return self.weight * (self.event if deaths is None else deaths)

    def _longest(self) -> Array:
        """The last age seen in each data set."""
        ages = [exits(part).max(-1) for part in self._parts]
        if self._groups is None:
            return ages[0]
        return np.concatenate(ages)[np.argsort(np.concatenate([at for at, _ in self._groups]))]

    def midpoints(self) -> "Lifetimes":
        """Grouped data as exact failures at the middles of their bins, as Kumar and Gupta do it.

        An open last bin is taken to be as wide as the one before. `jh.fit` needs none of this.
        """
        self._need_only(frozenset())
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
        return self._like(columns)._verified()

    @property
    def shape(self) -> tuple[int, ...]:
        """The batch axes, then the number of rows."""
        if self._groups is not None:
            return len(self._sizes), int(self._sizes.max())
        return tuple(self._columns.lower.shape)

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
        return self._columns.filled("entry")

    @property
    def weight(self) -> Array:
        return self._columns.filled("weight")

    @property
    def horizon(self) -> Array:
        """The age by which each unit had to fail to be in the data; inf if there is none."""
        return self._columns.filled("horizon")

    @property
    def cause(self) -> Array:
        """The label of each failure's cause, or None."""
        codes = self._columns.filled("cause")
        if self._causes is None and self._columns.cause is not None:
            return codes
        return np.array([*(self._causes or ()), None], object)[np.asarray(codes, int)]

    @property
    def covariates(self) -> dict[str, Array]:
        """The covariates by name, with categories as their labels."""
        columns = self._columns.covariates
        return {
            name: columns[name]
            if levels is None
            else np.array(levels)[np.asarray(columns[name], int)]
            for name, levels in self._schema
        }

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator["Lifetimes"]:
        if len(self.shape) == 1:
            raise TypeError("Only a batch can be iterated. Use the columns, such as `data.time`.")
        return (self[i] for i in range(len(self)))

    def __getitem__(self, index: Any) -> "Lifetimes":
        """Index as in an array of shape `self.shape`: data sets first, rows last."""
        if self._groups is None or isinstance(index, tuple):
            part = jax.tree.map(lambda x: x[index], self)
            if not part.shape or 0 in part.shape:
                raise IndexError("That leaves no data set. Select at least one row, with a slice.")
            return part
        if not isinstance(index, int | np.integer):
            return self.stack(self[i] for i in np.arange(len(self))[index])
        index = range(len(self))[index]
        row, group = next(
            (row, group)
            for at, group in self._groups
            if (row := at.searchsorted(index)) < len(at) and at[row] == index
        )
        return self._like(jax.tree.map(lambda x: x[row, : self._sizes[index]], group))

    def __repr__(self) -> str:
        if len(self.shape) > 1:
            sets = " x ".join(map(str, self.shape[:-1]))
            return f"Lifetimes({sets} data sets of up to {self.shape[-1]} rows)"
        if is_traced(self):
            return f"Lifetimes({len(self)} traced rows)"
        if (system := self._columns.system) is not None:
            systems = len(np.unique(system[self.weight > 0]))
            return f"Lifetimes({systems} repaired systems: {self._failures.sum():.10g} failures)"
        if self._columns.exposure is not None:
            deaths = f"{self._failures.sum():.10g} deaths"
            return f"Lifetimes({self.weight.sum():g} bands of exposure: {deaths})"
        kinds = {
            "failed": self.event & (self.upper == self.lower),
            "failed in an interval": self.event & (self.upper > self.lower),
            "still running": ~self.event,
            "entered late": self.entry > 0,
            "with a horizon": self.horizon < np.inf,
        }
        counts = {kind: np.sum(self.weight * rows) for kind, rows in kinds.items()}
        parts = ", ".join(f"{count:.10g} {kind}" for kind, count in counts.items() if count)
        return f"Lifetimes({self.weight.sum():.10g} units: {parts})"

    def tree_flatten(self) -> tuple[tuple[Columns], tuple[Schema, field.Causes]]:
        return (self._columns,), (self._schema, self._causes)

    @classmethod
    def tree_unflatten(cls, labels: tuple[Schema, field.Causes], children: tuple[Columns]) -> Self:
        return cls._of(children[0], *labels)

    @classmethod
    def _of(cls, columns: Columns, schema: Schema = (), causes: field.Causes = None) -> Self:
        """Unchecked: see `_verified`."""
        data = cls.__new__(cls)
        data._dense, data._schema, data._causes = columns, schema, causes
        return data


class HasLifetimes(Protocol):
    def lifetimes(self) -> Lifetimes: ...


Data: TypeAlias = Lifetimes | HasLifetimes | Values


def as_lifetimes(data: Data) -> Lifetimes:
    """Bare times are failures."""
    if callable(getattr(type(data), "lifetimes", None)):
        return data.lifetimes()  # type: ignore[union-attr]
    return data if isinstance(data, Lifetimes) else Lifetimes(data)


def _gather(ready: dict[str, Array], unit: str | None = None, **given: Any) -> dict[str, Array]:
    optional = ("entry", "weight", "horizon", "width")
    present = {name: x for name, x in given.items() if x is not None or name not in optional}
    return convert.align(
        {name: convert.numbers(name, x, unit) for name, x in present.items()} | ready
    )


def _append(x: Array, last: Array) -> Array:
    xp = namespace(x, last)
    return xp.concatenate([x, xp.broadcast_to(xp.asarray(last, x.dtype), (*x.shape[:-1], 1))], -1)
