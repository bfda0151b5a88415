"""Covariates on any family."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import jax.numpy as jnp
import numpy as np

from .._data import covariates
from .._data.convert import refuse
from .._data.covariates import Schema, Table
from .._data.lifetimes import Lifetimes
from .._errors import DataError
from .._model.base import Model
from .._model.domains import Domain, real, setting
from .._model.layout import Layout
from .._model.parameters import Parametric, template
from .._model.sketch import Sketch
from .._numerics.precision import Array, evaluate, is_traced
from . import design
from .design import Factor, Resolved, Term
from .modified import Multiplied, Stretched

TIME, HAZARD = "time", "hazard"
Names = str | Sequence[str] | None


def _columns_of(wanted: str | Resolved, present: Collection[str]) -> list[str]:
    if isinstance(wanted, str) and not design.is_formula(wanted, present):
        return [wanted]
    products = (
        design.products(wanted) if isinstance(wanted, str) else [tuple(x[0] for x in wanted[1])]
    )
    return [name for product in products for x in product for name in design.columns_in(x)]


def _shifted(domain: Domain, value: Array, effect: Array) -> Array:
    """The value, moved on its unconstrained scale. One on its edge stays there."""
    if domain.high == 1:
        return value / (value + (1 - value) * jnp.exp(-effect))
    return value * jnp.exp(effect) if domain.low == 0 else value + effect


class Regression(Parametric):
    """A family whose parameters depend on covariates: `Regression(jh.Weibull, scale=["age"])`.

    Effects are linear on each parameter's unconstrained scale (the logarithm, for a positive
    one). The family's own parameters are their values when every number is 0 and every category
    is at its first. Coefficients are named as "scale:age" and "scale:sex[m]". None in place of a
    list means every covariate. Give the covariates with the data, in `Lifetimes`.

    A string that is no column's name is a formula: "arrhenius(celsius) * log(volts) + C(maker)".
    """

    baseline: Model
    coefficients: tuple[Array, ...] = real(time=0, size="any")
    _wanted: tuple[tuple[str, tuple[str | Resolved, ...] | None], ...] = setting()
    _schema: Schema = setting()

    def __init__(self, family: Any, **effects: Names):
        self.baseline, self.coefficients, self._schema = template(family), (), ()
        if not effects:
            raise ValueError('Name a parameter and its covariates, such as scale=["age"].')
        for target in effects.keys() - {TIME, HAZARD}:
            Layout.of(self.baseline).index(target)
        self._wanted = tuple(
            (target, (names,) if isinstance(names, str) else names and tuple(map(str, names)))  # type: ignore[misc]
            for target, names in effects.items()
        )

    @property
    def _tries(self) -> int:  # type: ignore[override]
        return self.baseline._tries

    @property
    def _negative_times(self) -> bool:  # type: ignore[override]
        return self.baseline._negative_times

    @property
    def _terms(self) -> list[Term]:
        def terms(target: str, wanted: str | Resolved) -> Iterator[Term]:
            if not isinstance(wanted, str):
                yield Term(target, wanted[0], tuple(Factor(*x) for x in wanted[1]))
            elif wanted in known:
                yield from design.of_column(target, wanted, known[wanted])

        known = dict(self._schema)
        return [
            term
            for target, names in self._wanted
            for name in (known if names is None else names)
            for term in terms(target, name)
        ]

    def _declared_as(self, field: str, domain: Domain) -> list[tuple[str, Domain]]:
        layout = Layout.of(self.baseline)
        signed = {n: d for n, d in zip(layout.names, layout.domains, strict=True) if d.low < 0}
        times = {name: d.time for name, d in signed.items()}
        return [
            (f"{t.target}:{t.label}", replace(domain, time=times.get(t.target, 0), straight=True))
            for t in self._terms
        ]

    def _for_data(self, data: Lifetimes) -> Self:
        model = self._replaced(baseline=self.baseline._for_data(data))
        present = dict(data._schema)
        used = [
            column
            for _, names in self._wanted
            for x in names or ()
            for column in _columns_of(x, present)
        ]
        if absent := [name for name in dict.fromkeys(used) if name not in present] or not present:
            which = "covariates" if absent is True else f"covariate {', '.join(absent)}"
            raise DataError(f"The data have no {which}. Give them as Lifetimes(..., covariates=).")
        if self._schema and not set(self._schema) <= set(data._schema):
            raise DataError("The covariates or their categories differ from the model's own.")
        if not self._schema:
            model = model._with_terms(data, used)
        if data._checked:
            model._check(data._columns.covariates)
        return model

    def _with_terms(self, data: Lifetimes, used: Sequence[str]) -> Self:
        def expanded(names: Iterable[str | Resolved]) -> Iterator[str | Resolved]:
            for name in names:
                formula = isinstance(name, str) and design.is_formula(name, dict(data._schema))
                yield from design.resolved(str(name), data) if formula else [name]

        every = any(names is None for _, names in self._wanted)
        model = self._replaced(
            _wanted=tuple(
                (target, names and tuple(expanded(names))) for target, names in self._wanted
            ),
            _schema=tuple(entry for entry in data._schema if every or entry[0] in used),
        )
        if not model._terms:
            raise DataError("The covariates have one category each. Fit the family without them.")
        return model._replaced(coefficients=(None,) * len(model._terms))

    def _check(self, columns: Mapping[str, Array]) -> None:
        for factor in {
            x for term in self._terms for x in term.factors if x.expression not in columns
        }:
            remedy = "It must be finite, and a category must be one that the fit has seen."
            refuse(~np.isfinite(factor.of(columns)), f"{factor.expression} has no value", remedy)

    def _encoded(self, units: Table) -> dict[str, Array]:
        columns, _ = covariates.encode(units, self._schema)
        if not is_traced(columns):
            self._check(columns)
        return columns

    def _effects(self, values: Iterable[Array]) -> dict[str, Array]:
        """The sum for each target, from each term's values."""
        effects: dict[str, Array] = {}
        for term, coefficient, x in zip(self._terms, self.coefficients, values, strict=True):
            effects[term.target] = effects.get(term.target, 0.0) + coefficient * x
        return effects

    def _under(self, effects: Mapping[str, Array]) -> Model:
        layout = Layout.of(self.baseline)
        values = layout.values(self.baseline)
        for i, name in enumerate(layout.names):
            if name in effects:
                values[i] = _shifted(layout.domains[i], values[i], effects[name])
        model = layout.build(values)
        if TIME in effects:
            model = Stretched._unchecked(baseline=model, log_factor=effects[TIME])
        if HAZARD in effects:
            model = Multiplied._unchecked(baseline=model, log_factor=effects[HAZARD])
        return model

    def _for_units(self, columns: Any) -> Model:
        return self._under(self._effects(term.of(columns) for term in self._terms))

    def _typical_unit(self) -> Model:
        return self.baseline

    def given(self, units: Any = None, /, **values: Any) -> Model:
        """The ordinary model of units with these covariates: a table, a dict or keywords."""
        self._values()
        columns = self._encoded(values if units is None else units)
        return evaluate(Regression._for_units, self, columns)

    def starting_points(self, sketch: Sketch) -> list[Self]:
        zeros = (0.0,) * len(self.coefficients)
        starts = self.baseline.starting_points(sketch)
        return [self._replaced(baseline=start, coefficients=zeros) for start in starts]

    def _restated(self, centre: Array, unit: Array) -> Self:
        """The same model, for terms measured as (x - centre) / unit. See `_movable`."""
        effects = self._effects(centre)
        layout, stretch = Layout.of(self.baseline), effects.get(TIME, 0.0)
        values = [
            _shifted(domain, domain.stretched(value, stretch), effects.get(name, 0.0))
            for name, domain, value in zip(
                layout.names, layout.domains, layout.values(self.baseline), strict=True
            )
        ]
        coefficients = tuple(b * size for b, size in zip(self.coefficients, unit, strict=True))
        return self._replaced(baseline=layout.build(values), coefficients=coefficients)

    def _movable(self, free: Sequence[int]) -> Array:
        """Which terms can be centred, because free baseline parameters take up the difference."""
        layout = Layout.of(self.baseline)
        movable = {name for i, name in enumerate(layout.names) if i in free}
        timeless = {n for n, d in zip(layout.names, layout.domains, strict=True) if d.timeless}
        known = all(domain.time is not None for domain in layout.domains)
        alone = len(self._wanted) == 1 and self.baseline._has_no_clock()
        if alone and known and set(layout.names) <= movable | timeless:
            movable.add(TIME)
        return np.array([term.target in movable for term in self._terms])

    def _stretches_time(self) -> bool:
        """Whether the only effect multiplies every life by its exponential."""
        layout, targets = Layout.of(self.baseline), [target for target, _ in self._wanted]
        timed = {n: d for n, d in zip(layout.names, layout.domains, strict=True) if not d.timeless}
        scale = all(d.log_time or (d.time == 1 and d.low == 0) for d in timed.values())
        return targets == [TIME] or (scale and targets == list(timed) and self._has_no_clock())

    def _diagnose(self, data: Lifetimes) -> str | None:
        return self._collinear(data) or self._unfailing(data) or self.baseline._diagnose(data)

    def _unfailing(self, data: Lifetimes) -> str | None:
        """Name a category in which no unit failed."""
        failed = np.asarray(data._failures > 0)
        for name, _ in self._schema:
            values = np.asarray(data.covariates[name])
            levels = np.unique(values[np.asarray(data.weight) > 0])
            indicated = any(
                x.level is not None and name in design.columns_in(x.expression, dict(self._schema))
                for t in self._terms
                for x in t.factors
            )
            if failed.any() and (indicated or len(levels) == 2):
                for level in np.setdiff1d(levels, values[failed]):
                    return (
                        f"the category {name} = {level} has no failures, so its lives cannot be "
                        "estimated. Merge it with another, leave its rows out, or give a `penalty`."
                    )
        return None

    def _collinear(self, data: Lifetimes) -> str | None:
        """Name the first term that the ones before it, with the intercept, determine."""
        columns, rows = data._columns.covariates, np.asarray(data.weight) > 0
        for target, _ in self._wanted:
            terms = [term for term in self._terms if term.target == target]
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

    def __repr__(self) -> str:
        named = list(self.params.items())[len(self.params) - len(self.coefficients) :]
        effects = (f"{name}={b:.7g}" if isinstance(b, float) else name for name, b in named)
        return f"{type(self).__name__}({', '.join([repr(self.baseline), *effects])})"


class AcceleratedTime(Regression):
    """Every life is multiplied by exp(b'x). Coefficients are named as "time:age"."""

    def __init__(self, family: Any, covariates: Names = None):
        super().__init__(family, time=covariates)


class ProportionalHazards(Regression):
    """The hazard is multiplied by exp(b'x). Coefficients are named as "hazard:age"."""

    def __init__(self, family: Any, covariates: Names = None):
        super().__init__(family, hazard=covariates)
