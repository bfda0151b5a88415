"""Covariates on any family."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._data.columns import Columns, Covariates
from .._data.covariates import Schema, Table, encode
from .._data.lifetimes import Lifetimes, records
from .._data.spells import FIRST, SINCE, UNTIL, of_units
from .._errors import warn
from .._model.base import Model, is_power_law
from .._model.contract import (
    Trait,
    diagnose,
    for_data,
    for_units,
    has,
    hazards_at,
    multipliers,
    parts_of,
    reads,
    tries_of,
    typical_unit,
)
from .._model.domains import Domain, real, setting
from .._model.layout import Layout
from .._model.parameters import Family, Parametric, template
from .._model.sketch import Sketch
from .._model.stretching import can_be_stretched
from .._model.values import in_precision, replaced, unchecked
from .._numerics.precision import as_real, is_traced
from .._numerics.special import Logged
from .._numerics.types import Array, Number, Pair, Values
from .causes import CompetingRisks
from .effects import Effects, Wanted
from .modified import Aged, Multiplied, Stretched

TIME, HAZARD = "time", "hazard"
Names = str | Sequence[str] | None


def _shifted(domain: Domain, value: Array, effect: Number) -> Array:
    """The value, moved on its unconstrained scale. One on its edge stays there."""
    if domain.high == 1:
        return value / (value + (1 - value) * jnp.exp(-effect))
    return value * jnp.exp(effect) if domain.low == 0 else value + effect


def _listed(names: Names) -> tuple[str, ...] | None:
    return None if names is None else (names,) if isinstance(names, str) else tuple(map(str, names))


def _accumulated(spans: Array, first: Array) -> Array:
    """The sum of the spans before each, back to the last that is `first`."""

    def add(a: Pair, b: Pair) -> Pair:
        return jnp.where(b[1], b[0], a[0] + b[0]), a[1] | b[1]

    earlier = jnp.where(first, 0.0, jnp.roll(spans, 1, -1))
    pairs: Pair = earlier, jnp.broadcast_to(first, earlier.shape)
    return lax.associative_scan(add, pairs, axis=earlier.ndim - 1)[0]


def under(baseline: Model, sums: Mapping[str, Array], covariates: Covariates | None) -> Model:
    """The baseline, with so much effect on each target."""
    layout, covariates = Layout.of(baseline), covariates or {}
    values = layout.values(baseline)
    for i, name in enumerate(layout.names):
        if name in sums:
            values[i] = _shifted(layout.domains[i], values[i], sums[name])
    return _modified(for_units(layout.build(values), covariates), sums, covariates)


def steady_ages(model: Parametric, columns: Columns) -> Columns:
    """Spells at the ages that would have worn each unit as much, had the spell's own conditions
    held from new. They differ from the real ones only under an effect on time."""
    if not (isinstance(model, Regression) and columns.subject is not None):
        return columns
    law = for_units(model, of_units(columns))
    aged = next((x for x in (law, *parts_of(law)) if isinstance(x, Aged)), None)
    if aged is None:
        return columns
    gain = np.asarray(aged.reached * np.exp(aged.log_factor) - aged.since)
    entry, lower, upper = (columns.filled(name) + gain for name in ("entry", "lower", "upper"))
    return columns._replace(entry=entry, lower=lower, upper=upper, subject=None)


def warn_of_changing_pace(model: Parametric, data: Lifetimes) -> None:
    """Age accumulates from spell to spell, but not from one run of a system to the next."""
    held = records(data)
    if not (isinstance(model, Regression) and held.checked and "system" in held.special):
        return
    for part, term in itertools.product(held.parts, effects_of(model).terms):
        if term.target != TIME:
            continue
        changes = np.diff(term.of(part.covariates or {})) != 0
        same = (np.diff(part.filled("system")) == 0) & (part.filled("weight")[..., 1:] > 0)
        if (changes & same).any():
            warn(
                f"{term.label} changes within a system. An effect on time takes each run's value "
                "to have held since the system was new, so it is no model of accumulated wear. "
                "Use an effect on the hazard."
            )
            return


def _modified(model: Model, sums: Mapping[str, Array], covariates: Covariates) -> Model:
    """With the effects on time and on the hazard."""
    if isinstance(model, CompetingRisks):  # They act on each cause, which keeps its `incidence`.
        each = tuple(_modified(x, sums, covariates) for x in model.components)
        return replaced(model, components=each)
    if TIME in sums and SINCE in covariates:  # Cumulative exposure (Nelson 1980).
        since, pace = covariates[SINCE], jnp.exp(-sums[TIME])
        reached = _accumulated((covariates[UNTIL] - since) * pace, covariates[FIRST])
        model = unchecked(Aged, baseline=model, log_factor=sums[TIME], since=since, reached=reached)
    elif TIME in sums:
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

    A vector's name stands for each of its entries.

    A string that is no column's name is a formula: "arrhenius(celsius) * log(volts) + C(maker)".

    Args:
        family: The baseline: any family or model, or another regression.
        **effects: For each parameter that varies, its covariates: a name, a formula, or a list of
            those.
    """

    baseline: Model
    coefficients: tuple[Array, ...] = real(time=0, size="any")
    _wanted: Wanted = setting()
    _schema: Schema = setting()

    def __init__(self, family: "Family[Model] | Regression", **effects: Names):
        inner = template(family)
        if not effects:
            raise ValueError('Name a parameter and its covariates, such as scale=["age"].')
        # Effects commute, so a regression on a regression is one with the effects of both.
        wanted = dict(inner._wanted) if isinstance(inner, Regression) else {}
        if any(not isinstance(x, str) for names in wanted.values() for x in names or ()):
            raise ValueError(
                "This regression's formula is bound to the data that it has met. To add effects, "
                "nest the regression as it was before fitting."
            )
        baseline = inner.baseline if isinstance(inner, Regression) else inner
        if not isinstance(baseline, Model):
            raise TypeError(f"Put the regression inside the {type(baseline).__name__} instead.")
        self.baseline, self.coefficients, self._schema = baseline, (), ()
        layout = Layout.of(baseline)
        for name, columns in effects.items():
            for target in [x for x in layout.names if x.startswith(name + "[")] or [name]:
                if target not in (TIME, HAZARD):
                    layout.index(target)
                old, new = wanted.get(target, ()), _listed(columns)
                wanted[target] = None if old is None or new is None else (*old, *new)
        self._wanted = tuple(wanted.items())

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
        return under(self.baseline, effects.sums(self.coefficients, values), covariates)

    def _typical_unit(self) -> Model:
        return typical_unit(self.baseline)

    def _reads(self) -> Schema:
        return tuple(dict.fromkeys(self._schema + reads(self.baseline))) if self._schema else ()

    def _encoded(self, units: Table) -> Covariates:
        return effects_of(self).checked(super()._encoded(units))

    def with_coefficients(
        self, values: Mapping[str, Values], covariates: Table | None = None
    ) -> Self:
        """This regression with stated values, as for a simulation.

        Args:
            values: By name, as in `fit.params`. They may include the baseline's parameters.
            covariates: A table like the data. It is needed for splines and `C()`, and to say which
                category is the reference. Without it, the reference is whichever is not named.

        Examples:
            >>> trial = jh.ProportionalHazards(jh.Exponential(0.2), "arm")
            >>> print(f"{trial.with_coefficients({'hazard:arm': -0.4}).given(arm=1).hazard(1):.4f}")
            0.1341
        """
        model = self
        if covariates is not None:
            rows = max(np.size(x) for x in encode(covariates)[0].values())
            model = for_data(self, Lifetimes(np.ones(rows), covariates=covariates))
        elif not self._schema:
            effects = effects_of(self).for_names(values)
            blanks = (None,) * len(effects.terms)
            model = replaced(
                self, coefficients=blanks, _wanted=effects.wanted, _schema=effects.schema
            )
        layout = Layout.of(model)
        known = layout.values(model)
        for name, value in values.items():
            known[layout.index(name)] = as_real(value)
            if not is_traced(value):
                layout.check(name, as_real(value))
        first = len(known) - len(model.coefficients)
        if absent := [
            x for x, y in zip(layout.names[first:], known[first:], strict=True) if y is None
        ]:
            raise ValueError(f"Give a value for {', '.join(absent)} too.")
        return layout.build(known)

    def starting_points(self, sketch: Sketch) -> list[Self]:
        zeros = (0.0,) * len(self.coefficients)
        starts = self.baseline.starting_points(sketch)
        return [replaced(self, baseline=start, coefficients=zeros) for start in starts]

    def _diagnose(self, data: Lifetimes) -> str | None:
        effects = effects_of(self)
        fault = effects.unseen(data) or effects.collinear(data) or effects.unfailing(data)
        return fault or diagnose(self.baseline, data)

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

    def __init__(self, family: Family[Model] | Regression, covariates: Names = None):
        super().__init__(family, time=covariates)


class ProportionalHazards(Regression):
    """The hazard is multiplied by exp(b'x). Coefficients are named as "hazard:age".

    Args:
        family: The baseline: any family or model.
        covariates: A name, a formula, or a list of those. By default every covariate of the data.
    """

    def __init__(self, family: Family[Model] | Regression, covariates: Names = None):
        super().__init__(family, hazard=covariates)


def effects_of(model: Regression) -> Effects:
    return Effects(model._wanted, model._schema)


def shifted(baseline: Model, sums: Mapping[str, Array], by: Sequence[str]) -> Model:
    """The same law as `under` gives, as a member of the baseline's own family. See `movable`."""
    layout, stretch, factor = Layout.of(baseline), sums.get(TIME, 0.0), sums.get(HAZARD, 0.0)
    if TIME in by:  # For a power law, a larger hazard is a faster clock.
        at = hazards_at(baseline, Logged.exp(in_precision(baseline, 0.0)))
        stretch = stretch - factor * jnp.exp(at.log_cumulative - at.log_hazard)
    named = zip(layout.names, layout.domains, layout.values(baseline), strict=True)
    return layout.build(
        [
            _shifted(d, d.stretched(value, stretch), sums.get(name, 0.0) + factor * (name in by))
            for name, d, value in named
        ]
    )


def restated(model: Regression, centre: Array, unit: Array) -> Regression:
    """The same model, for terms measured as (x - centre) / unit."""
    sums = effects_of(model).sums(model.coefficients, centre)
    coefficients = tuple(b * size for b, size in zip(model.coefficients, unit, strict=True))
    baseline = shifted(model.baseline, sums, absorbing(model))
    return replaced(model, baseline=baseline, coefficients=coefficients)


def _can_stretch(model: Regression) -> bool:
    return set(effects_of(model).targets) <= {TIME, HAZARD} and can_be_stretched(model.baseline)


def absorbing(model: Regression) -> tuple[str, ...]:
    """What can take up a factor on the hazard: some parameters, or TIME, or nothing."""
    if HAZARD not in effects_of(model).targets:
        return ()
    names = multipliers(model.baseline)
    return names or ((TIME,) if is_power_law(model.baseline) and _can_stretch(model) else ())


def movable(model: Regression, free: Sequence[int], by: Sequence[str]) -> Array:
    """Which terms can be centred, because free baseline parameters take up the difference.

    `by` is what is `absorbing`.
    """
    layout = Layout.of(model.baseline)
    targets = {name for i, name in enumerate(layout.names) if i in free}
    timeless = {n for n, d in zip(layout.names, layout.domains, strict=True) if d.timeless}
    is_wanted = TIME in (*effects_of(model).targets, *by)
    if is_wanted and set(layout.names) <= targets | timeless and _can_stretch(model):
        targets.add(TIME)
    if by and targets.issuperset(by):
        targets.add(HAZARD)
    return np.array([term.target in targets for term in effects_of(model).terms])


def stretches_time(model: Regression) -> bool:
    """Whether the only effect multiplies every life by its exponential."""
    layout, targets = Layout.of(model.baseline), effects_of(model).targets
    timed = {n: d for n, d in zip(layout.names, layout.domains, strict=True) if not d.timeless}
    scale = all(d.log_time or (d.time == 1 and d.low == 0) for d in timed.values())
    return targets == [TIME] or (scale and targets == list(timed) and not has(model, Trait.CLOCK))
