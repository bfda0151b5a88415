"""All that the rest of the library may ask of a `Lifetimes`: see `lifetimes.records`."""

import dataclasses
from collections.abc import Callable, Sequence

import jax
import numpy as np

from .._errors import DataError, warn
from .._numerics.batching import power_of_four
from .._numerics.precision import is_resident, is_traced, namespace
from .._numerics.types import Array
from . import convert, field
from .columns import Columns, check, stack
from .covariates import Schema, Table, encode, entries, is_row
from .risk import ends_early, exits

Group = tuple[np.ndarray, Columns]  # The places in a batch of data sets of like size, and the sets.

_SPECIAL = {
    "horizon": "a `horizon` (right truncation) into account. Use jh.fit, which does",
    "system": "the histories of repaired systems. Use jh.fit or jh.mean_cumulative",
    "exposure": "a table of deaths and exposure. Use jh.fit",
}


@dataclasses.dataclass(eq=False)
class Records:
    """Columns and their labels. A stack of unequal sets is held in `groups`, and is padded to its
    longest member only if its `columns` are asked for."""

    dense: Columns | None
    schema: Schema = ()
    causes: field.Causes = None
    checked: bool = False
    groups: Sequence[Group] = ()
    sizes: Sequence[int] = ()

    @classmethod
    def of(
        cls, columns: Columns, table: Table | None = None, causes: field.Causes = None
    ) -> "Records":
        """From a user's columns, and a table of covariates."""
        if table is None:
            return cls(columns, (), causes).verified()
        length = columns.lower.shape[-1]
        if length > 1 and is_row(table):  # Its index names the units, and not covariates.
            raise DataError("`covariates` is one column. Give a table of it, as table[['name']].")
        encoded, schema = encode(table)
        for name, x in list(encoded.items()):
            if x.ndim > 1 and x.shape[-2] == length != x.shape[-1] and not dict(schema)[name]:
                encoded |= (parts := entries(name, encoded.pop(name)))
                schema = (*(y for y in schema if y[0] != name), *((y, None) for y in parts))
        joint = convert.align({"the times": columns.lower} | encoded)
        shape = joint.pop("the times").shape
        columns = jax.tree.map(lambda x: namespace(x).broadcast_to(x, shape), columns)
        return cls(columns._replace(covariates=joint or None), schema, causes).verified()

    @classmethod
    def stacked(cls, parts: Sequence["Records"]) -> "Records":
        if not parts:
            raise DataError("There are no data sets to stack. Give at least one.")
        if len({part.shape[:-1] for part in parts}) > 1:
            raise DataError("These batches differ in shape. Stack their single data sets instead.")
        if len({part.schema for part in parts}) > 1:
            raise DataError(
                "The data sets differ in their covariates or categories. Make one Lifetimes of all "
                "the rows, and stack slices of it."
            )
        if len({part.special - {"horizon"} for part in parts}) > 1:
            raise DataError("Repairs, or bands of exposure, stack only with their own kind.")
        if len({(part.is_clustered, part.has_spells) for part in parts}) > 1:
            raise DataError("Spells, or data in clusters, stack only with their own kind.")
        causes = tuple(dict.fromkeys(x for part in parts for x in part.causes or ()))
        parts = [x if x.causes in (None, causes) else x.with_causes(causes) for x in parts]
        columns, sizes = [p.columns for p in parts], np.array([p.shape[-1] for p in parts])
        labels = parts[0].schema, causes or parts[0].causes, all(part.checked for part in parts)
        if not labels[-1] or len(parts[0].shape) > 1:
            return cls(stack(columns, sizes.max()), *labels)
        # Every group must have the columns that any has.
        for name in ("horizon", "cause"):
            if any(getattr(x, name) is not None for x in columns):
                columns = [x.with_filled([name]) for x in columns]
        classes = np.array([power_of_four(max(size, 64)) for size in sizes.tolist()])
        places = [np.flatnonzero(classes == size) for size in np.unique(classes)]
        groups = [(at, stack([columns[i] for i in at], sizes[at].max())) for at in places]
        return cls(None, *labels, groups, sizes.tolist())

    def verified(self) -> "Records":
        """Checked, unless traced. Data made under a transformation can since be concrete."""
        if self.checked or is_traced(self.columns):
            return self
        columns = jax.tree.map(lambda x: x if is_resident(x) else np.asarray(x), self.columns)
        check(columns)
        upper, horizon = columns.upper, columns.horizon
        if upper is not None and not (columns.event & (upper > columns.lower)).any():
            columns = columns._replace(upper=None)
        if horizon is not None and (horizon == np.inf).all():
            columns = columns._replace(horizon=None)
        return Records(columns, self.schema, self.causes, checked=True)

    @property
    def columns(self) -> Columns:
        if self.dense is None:
            members = [self.member(i) for i in range(len(self.sizes))]
            self.dense = stack(members, max(self.sizes))
        return self.dense

    @property
    def parts(self) -> list[Columns]:
        """All the rows, without padding a stack to its longest member."""
        return [group for _, group in self.groups] or [self.columns]

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.sizes), max(self.sizes)) if self.groups else self.columns.lower.shape

    def member(self, index: int) -> Columns:
        """One data set of a stack, without its padding."""
        row, group = next(
            (row, group)
            for at, group in self.groups
            if (row := at.searchsorted(index)) < len(at) and at[row] == index
        )
        return jax.tree.map(lambda x: x[row, : self.sizes[index]], group)

    @property
    def special(self) -> frozenset[str]:
        """The columns that change what a row means, so that nothing may ignore them."""
        return frozenset(name for name in _SPECIAL if getattr(self.parts[0], name) is not None)

    @property
    def has_repairs_or_exposure(self) -> bool:
        """Then a row is no unit that fails once."""
        return bool(self.special - {"horizon"})

    @property
    def has_causes(self) -> bool:
        return self.parts[0].cause is not None

    @property
    def is_clustered(self) -> bool:
        return self.parts[0].cluster is not None

    @property
    def systems(self) -> int | None:
        """How many one data set holds, if it is of repairs."""
        system = self.columns.system
        return None if system is None else len(np.unique(system[self.columns.filled("weight") > 0]))

    @property
    def has_spells(self) -> bool:
        return self.parts[0].subject is not None

    def with_categories(self, own: Schema) -> "Records":
        """With its categories coded as a model's are."""
        present = dict(self.schema)
        tables = {
            name: np.array([levels.index(x) for x in present[name] or ()])
            for name, levels in own
            if levels != present[name] and levels
        }

        def recoded(rows: Columns) -> Columns:
            xp, old = namespace(rows), rows.covariates or {}
            new = {k: xp.asarray(x, old[k].dtype)[old[k].astype(int)] for k, x in tables.items()}
            return rows._replace(covariates=old | new)

        return (
            self._changed(recoded, schema=tuple((present | dict(own)).items())) if tables else self
        )

    def _changed(
        self, change: Callable[[Columns], Columns], **labels: Schema | field.Causes
    ) -> "Records":
        groups = [(at, change(group)) for at, group in self.groups]
        dense = None if groups else change(self.columns)
        return dataclasses.replace(self, dense=dense, groups=groups, **labels)  # type: ignore[arg-type]

    def need_only(self, *honoured: str) -> None:
        for name in self.special.difference(honoured):
            raise DataError(f"This method cannot take {_SPECIAL[name]}.")

    def warn_if_clustered(self, method: str) -> None:
        if self.is_clustered:
            warn(
                f"{method} takes the units as independent, so it is too sure of data in clusters. "
                "The limits of jh.fit and jh.bootstrap allow for them."
            )

    @property
    def counts_fractions(self) -> bool:
        """Whether errors would take fractional weights as counts of units."""
        held = self.verified()
        weights = (part.weight for part in held.parts if part.weight is not None)
        return held.checked and not held.is_clustered and any((x % 1).any() for x in weights)

    def warn_of_fractions(self) -> None:
        if self.counts_fractions:
            warn(
                "Weights count units, but some of these are fractions. If they are sampling or "
                "propensity weights, the errors behind this result are wrong: give each row a "
                "`cluster` of its own, and use jh.fit."
            )

    def warn_if_first_entrants_all_fail(self) -> None:
        """For the methods that rest on the product-limit estimate."""
        held = self.verified()
        late = [x for x in held.parts if x.entry is not None and not is_resident(x)]
        if held.checked and not held.special and any(map(ends_early, late)):
            warn(
                "The product-limit survival falls to 0 before ages that later units reached, "
                "because the few that entered first all failed. Start from a later age, at which "
                "more were watched, or use jh.fit."
            )

    def with_causes(self, causes: tuple[str, ...]) -> "Records":
        def recoded(rows: Columns) -> Columns:
            return rows._replace(cause=field.recoded(rows.filled("cause"), self.causes, causes))

        return self._changed(recoded, causes=causes)

    def equals(self, other: "Records") -> bool:
        """One data set may stand against each of a batch."""
        names = ("lower", "upper", "entry", "weight", "horizon", "exposure", "deaths")
        if self.shape[-1] != other.shape[-1]:
            return False
        return all(np.all(self.columns.filled(x) == other.columns.filled(x)) for x in names)

    @property
    def failures(self) -> Array:
        """How many each row holds."""
        return _failures(self.columns)

    def _of_each(self, f: Callable[[Columns], Array]) -> Array:
        found = list(map(f, self.parts))
        if not self.groups:
            return found[0]
        return np.concatenate(found)[np.argsort(np.concatenate([at for at, _ in self.groups]))]

    @property
    def failures_in_each(self) -> Array:
        return self._of_each(lambda part: _failures(part).sum(-1))

    @property
    def longest(self) -> Array:
        """The last age seen in each data set."""
        return self._of_each(lambda part: exits(part).max(-1))


def _failures(rows: Columns) -> Array:
    return rows.filled("weight") * (rows.event if rows.deaths is None else rows.deaths)
