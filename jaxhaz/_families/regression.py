"""Covariates on any family."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Self

import jax.numpy as jnp
import numpy as np

from .._data.columns import Covariates
from .._data.covariates import Schema, Table
from .._data.lifetimes import Lifetimes
from .._model.base import Model
from .._model.contract import Trait, diagnose, for_data, for_units, has, tries_of
from .._model.domains import Domain, real, setting
from .._model.layout import Layout
from .._model.parameters import Family, Parametric, template
from .._model.sketch import Sketch
from .._model.values import need_values, replaced, unchecked
from .._numerics.precision import evaluate
from .._numerics.types import Array, Labels, Number, Values
from .effects import Effects, Wanted
from .modified import Multiplied, Stretched

TIME, HAZARD = "time", "hazard"
Names = str | Sequence[str] | None


def _shifted(domain: Domain, value: Array, effect: Number) -> Array:
    """The value, moved on its unconstrained scale. One on its edge stays there."""
    if domain.high == 1:
        return value / (value + (1 - value) * jnp.exp(-effect))
    return value * jnp.exp(effect) if domain.low == 0 else value + effect


def _listed(names: Names) -> tuple[str, ...] | None:
    return None if names is None else (names,) if isinstance(names, str) else tuple(map(str, names))


def under(baseline: Model, sums: Mapping[str, Array]) -> Model:
    """The baseline, with so much effect on each target."""
    layout = Layout.of(baseline)
    values = layout.values(baseline)
    for i, name in enumerate(layout.names):
        if name in sums:
            values[i] = _shifted(layout.domains[i], values[i], sums[name])
    model = layout.build(values)
    if TIME in sums:
        model = unchecked(Stretched, baseline=model, log_factor=sums[TIME])
    if HAZARD in sums:
        model = unchecked(Multiplied, baseline=model, log_factor=sums[HAZARD])
    return model


class Regression(Parametric):
    """A family whose parameters depend on covariates: `Regression(jh.Weibull, scale=["age"])`.

    Effects are linear on each parameter's unconstrained scale (the logarithm, for a positive
    one). The family's own parameters are their values when every number is 0 and every category
    is at its first. Coefficients are named as "scale:age" and "scale:sex[m]". None in place of a
    list means every covariate. Give the covariates with the data, in `Lifetimes`.

    A string that is no column's name is a formula: "arrhenius(celsius) * log(volts) + C(maker)".

    Args:
        family: The baseline: any family or model.
        **effects: For each parameter that varies, its covariates: a name, a formula, or a list of
            those.
    """

    baseline: Model
    coefficients: tuple[Array, ...] = real(time=0, size="any")
    _wanted: Wanted = setting()
    _schema: Schema = setting()

    def __init__(self, family: Family[Model], **effects: Names):
        self.baseline, self.coefficients, self._schema = template(family), (), ()
        if not effects:
            raise ValueError('Name a parameter and its covariates, such as scale=["age"].')
        for target in effects.keys() - {TIME, HAZARD}:
            Layout.of(self.baseline).index(target)
        self._wanted = tuple((target, _listed(names)) for target, names in effects.items())

    @property
    def _tries(self) -> int:  # type: ignore[override]
        return tries_of(self.baseline)

    def _traits(self) -> Trait:
        return Trait.NEGATIVE_TIMES if has(self.baseline, Trait.NEGATIVE_TIMES) else Trait.NONE

    def _declared_as(self, field: str, domain: Domain) -> list[tuple[str, Domain]]:
        layout = Layout.of(self.baseline)
        signed = {n: d for n, d in zip(layout.names, layout.domains, strict=True) if d.low < 0}
        times = {name: d.time for name, d in signed.items()}
        return [
            (f"{t.target}:{t.label}", replace(domain, time=times.get(t.target, 0), straight=True))
            for t in effects_of(self).terms
        ]

    def _for_data(self, data: Lifetimes) -> Self:
        effects = effects_of(self).for_data(data)
        return replaced(
            self,
            baseline=for_data(self.baseline, data),
            coefficients=self.coefficients if self._schema else (None,) * len(effects.terms),
            _wanted=effects.wanted,
            _schema=effects.schema,
        )

    def _for_units(self, covariates: Covariates | None) -> Model:
        effects = effects_of(self)
        values = (term.of(covariates or {}) for term in effects.terms)
        return under(self.baseline, effects.sums(self.coefficients, values))

    def _typical_unit(self) -> Model:
        return self.baseline

    def given(self, units: Table | None = None, /, **values: Values | Labels | str) -> Model:
        """The ordinary model of units with these covariates.

        Args:
            units: A table or a dict, with the raw columns.
            **values: The same, as keywords.
        """
        need_values(self)
        columns = effects_of(self).encoded(values if units is None else units)
        return evaluate(for_units, self, columns)

    def starting_points(self, sketch: Sketch) -> list[Self]:
        zeros = (0.0,) * len(self.coefficients)
        starts = self.baseline.starting_points(sketch)
        return [replaced(self, baseline=start, coefficients=zeros) for start in starts]

    def _diagnose(self, data: Lifetimes) -> str | None:
        effects = effects_of(self)
        return effects.collinear(data) or effects.unfailing(data) or diagnose(self.baseline, data)

    def __repr__(self) -> str:
        named = list(self.params.items())[len(self.params) - len(self.coefficients) :]
        effects = (f"{name}={b:.7g}" if isinstance(b, float) else name for name, b in named)
        return f"{type(self).__name__}({', '.join([repr(self.baseline), *effects])})"


class AcceleratedTime(Regression):
    """Every life is multiplied by exp(b'x). Coefficients are named as "time:age".

    Args:
        family: The baseline: any family or model.
        covariates: A name, a formula, or a list of those. By default every covariate of the data.

    Examples:
        >>> data = jh.Lifetimes([10, 30, 100, 300], covariates={"volts": [20, 20, 10, 10]})
        >>> fit = jh.fit(jh.AcceleratedTime(jh.Exponential, "log(volts)"), data)
        >>> print(f"{fit.model.given(volts=5).mean():.0f}")
        2000
    """

    def __init__(self, family: Family[Model], covariates: Names = None):
        super().__init__(family, time=covariates)


class ProportionalHazards(Regression):
    """The hazard is multiplied by exp(b'x). Coefficients are named as "hazard:age".

    Args:
        family: The baseline: any family or model.
        covariates: A name, a formula, or a list of those. By default every covariate of the data.
    """

    def __init__(self, family: Family[Model], covariates: Names = None):
        super().__init__(family, hazard=covariates)


def effects_of(model: Regression) -> Effects:
    return Effects(model._wanted, model._schema)


def shifted(baseline: Model, sums: Mapping[str, Array]) -> Model:
    """The same law as `under` gives, as a member of the baseline's own family. See `movable`."""
    layout, stretch = Layout.of(baseline), sums.get(TIME, 0.0)
    named = zip(layout.names, layout.domains, layout.values(baseline), strict=True)
    return layout.build(
        [_shifted(d, d.stretched(value, stretch), sums.get(name, 0.0)) for name, d, value in named]
    )


def restated(model: Regression, centre: Array, unit: Array) -> Regression:
    """The same model, for terms measured as (x - centre) / unit."""
    baseline = shifted(model.baseline, effects_of(model).sums(model.coefficients, centre))
    coefficients = tuple(b * size for b, size in zip(model.coefficients, unit, strict=True))
    return replaced(model, baseline=baseline, coefficients=coefficients)


def movable(model: Regression, free: Sequence[int]) -> Array:
    """Which terms can be centred, because free baseline parameters take up the difference."""
    layout, effects = Layout.of(model.baseline), effects_of(model)
    targets = {name for i, name in enumerate(layout.names) if i in free}
    timeless = {n for n, d in zip(layout.names, layout.domains, strict=True) if d.timeless}
    known = all(domain.time is not None for domain in layout.domains)
    alone = len(effects.targets) == 1 and not has(model, Trait.CLOCK)
    if alone and known and set(layout.names) <= targets | timeless:
        targets.add(TIME)
    return np.array([term.target in targets for term in effects.terms])


def stretches_time(model: Regression) -> bool:
    """Whether the only effect multiplies every life by its exponential."""
    layout, targets = Layout.of(model.baseline), effects_of(model).targets
    timed = {n: d for n, d in zip(layout.names, layout.domains, strict=True) if not d.timeless}
    scale = all(d.log_time or (d.time == 1 and d.low == 0) for d in timed.values())
    return targets == [TIME] or (scale and targets == list(timed) and not has(model, Trait.CLOCK))
