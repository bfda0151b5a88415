"""Which covariates a regression takes, and what each acts on."""

import re
from collections.abc import Collection, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from .._data.columns import Columns, Covariates
from .._data.convert import refuse
from .._data.covariates import ANY, Schema, rebound
from .._data.lifetimes import Lifetimes, records
from .._data.records import Records
from .._errors import DataError
from .._numerics.precision import is_traced
from .._numerics.types import Array
from . import design
from .design import Factor, Resolved, Term, columns_in
from .expressions import shown

# Each target, with the names and formulas that act on it; None for every covariate.
Wanted = tuple[tuple[str, tuple[str | Resolved, ...] | None], ...]


def _columns_of(wanted: str | Resolved, present: Collection[str]) -> list[str]:
    if isinstance(wanted, str) and not design.is_formula(wanted, present):
        return [wanted]
    products = (
        design.products(wanted)
        if isinstance(wanted, str)
        else [tuple(str(x[0]) for x in wanted[1])]
    )
    return [name for product in products for x in product for name in columns_in(x, present)]


class Effects(NamedTuple):
    wanted: Wanted
    schema: Schema  # Empty until it has met data.

    @property
    def targets(self) -> list[str]:
        return [target for target, _ in self.wanted]

    @property
    def terms(self) -> list[Term]:
        """One for each coefficient."""

        def terms(target: str, wanted: str | Resolved) -> Iterator[Term]:
            if not isinstance(wanted, str):
                yield Term(
                    target, wanted[0], tuple(Factor._make([*x, None][:4]) for x in wanted[1])
                )
            elif wanted in known:
                yield from design.of_column(target, wanted, known[wanted])

        known = dict(self.schema)
        found = {  # A term that is asked for twice counts once.
            (target, term.label): term
            for target, names in self.wanted
            for name in (known if names is None else names)
            for term in terms(target, name)
        }
        return list(found.values())

    def sums(self, coefficients: Iterable[Array], values: Iterable[Array]) -> dict[str, Array]:
        """The effect on each target, from each term's values."""
        found: dict[str, Array] = {}
        for term, coefficient, x in zip(self.terms, coefficients, values, strict=True):
            found[term.target] = found.get(term.target, 0.0) + coefficient * x
        return found

    def for_data(self, data: Lifetimes) -> "Effects":
        """With its formulas spelt out, and its categories known."""
        return self._for_records(records(data))

    def for_names(self, names: Collection[str]) -> "Effects":
        """The same with no data, from the names of the coefficients."""
        labels = [name.partition(":")[2] for name in names if ":" in name]
        factors = [x for label in labels for x in re.findall(r"([^:\[]+)(?:\[([^\]]*)\])?", label)]
        plain = [name for name, _ in factors if not design.is_formula(name, ())]
        used = [y for _, xs in self.wanted for x in xs or plain for y in _columns_of(x, ())]
        levels = {
            x: tuple(dict.fromkeys(y for z, y in factors if y and z in (x, f"C({x})")))
            for x in used
        }
        schema = tuple((x, (ANY, *found) if found else None) for x, found in levels.items())
        return self._for_records(Records(Columns(np.ones(1), np.ones(1, bool)), schema))

    def _for_records(self, held: Records) -> "Effects":
        present = dict(held.schema)
        used = [y for _, names in self.wanted for x in names or () for y in _columns_of(x, present)]
        if absent := [name for name in dict.fromkeys(used) if name not in present] or not present:
            which = "covariates" if absent is True else f"covariate {', '.join(absent)}"
            raise DataError(f"The data have no {which}. Give them as Lifetimes(..., covariates=).")
        own = rebound(self.schema, held.schema)

        def expanded(names: Iterable[str | Resolved]) -> Iterator[str | Resolved]:
            for name in names:
                formula = isinstance(name, str) and design.is_formula(name, present)
                yield from design.resolved(str(name), held) if formula else [name]

        if own:
            self, held = self._replace(schema=own), held.with_categories(own)
        else:
            every = any(names is None for _, names in self.wanted)
            self = Effects(
                tuple((target, names and tuple(expanded(names))) for target, names in self.wanted),
                tuple(entry for entry in held.schema if every or entry[0] in used),
            )
        if not self.terms:
            raise DataError("The covariates have one category each. Fit the family without them.")
        if held.checked:
            for part in held.parts:
                self.checked(part.covariates or {})
        return self

    def checked(self, columns: Covariates) -> Covariates:
        factors = {x for t in self.terms for x in t.factors if x.expression not in columns}
        # The levels of a category are all known or all unknown, so one stands for them.
        for factor in {} if is_traced(columns) else {x.expression: x for x in factors}.values():
            remedy = "It must be finite, and a category must be one that the fit has seen."
            if "arrhenius" in factor.expression:
                remedy = "It must be finite, and `arrhenius` takes degrees Celsius above -273.15."
            refuse(
                ~np.isfinite(factor.of(columns)), f"{shown(factor.expression)} has no value", remedy
            )
        return columns

    def unseen(self, data: Lifetimes) -> str | None:
        """Name a category that has no rows, as in a slice of larger data."""
        present = np.asarray(data.weight) > 0
        indicated = {x.expression for t in self.terms for x in t.factors if x.level is not None}
        for name, levels in self.schema:
            if levels and name in indicated:
                for level in np.setdiff1d(levels, np.asarray(data.covariates[name])[present]):
                    return (
                        f"the category {name} = {level} has no rows. Make new Lifetimes from "
                        "these rows alone, which then have only the categories that are present."
                    )
        return None

    def categories(self, data: Lifetimes) -> dict[str, np.ndarray]:
        """Each row's level, in whatever acts as a category or takes only two values."""
        found, present, labels = {}, np.asarray(data.weight) > 0, data.covariates
        factors = {x.expression: x for t in self.terms for x in t.factors}
        for name, factor in factors.items():
            plain = Factor(name).of(records(data).columns.covariates or {})
            values = np.asarray(labels.get(name, plain))
            if factor.level is not None or len(np.unique(values[present])) == 2:
                found[shown(name) if name not in labels else name] = values
        return found

    def unfailing(self, data: Lifetimes) -> str | None:
        """Name a category in which no unit failed."""
        failed = np.asarray(records(data).failures > 0)
        for name, values in self.categories(data).items() if failed.any() else ():
            for level in np.setdiff1d(values[np.asarray(data.weight) > 0], values[failed]):
                return (
                    f"the category {name} = {level} has no failures, so its lives cannot be "
                    "estimated. Merge it with another, leave its rows out, or give a `penalty`."
                )
        return None

    def collinear(self, data: Lifetimes) -> str | None:
        """Name the first term that the ones before it, with the intercept, determine."""
        columns, rows = records(data).columns.covariates or {}, np.asarray(data.weight) > 0
        for target in self.targets:
            terms = [term for term in self.terms if term.target == target]
            x = np.stack([np.asarray(term.of(columns), float)[rows] for term in terms], 1)
            constant = np.ptp(x, axis=0) == 0
            x = np.where(constant, 0, x - x.mean(0))
            x /= np.where(constant, 1, np.linalg.norm(x, axis=0))
            for j, term in enumerate(terms):
                weights = np.linalg.lstsq(x[:, :j], x[:, j])[0]
                if constant[j]:
                    return f"the covariate {term.label} is constant. Leave it out."
                if np.linalg.norm(x[:, j] - x[:, :j] @ weights) < 1e-5:
                    others = ", ".join(
                        t.label for t, w in zip(terms, weights, strict=False) if abs(w) > 1e-4
                    )
                    return f"the covariate {term.label} is collinear with {others}. Leave one out."
        return None
