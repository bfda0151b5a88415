"""An effect that the units of a group share, and that differs at random between groups."""

from collections.abc import Mapping, Sequence
from typing import Literal, Self

import jax
import jax.numpy as jnp
import numpy as np

from .._data.columns import Covariates
from .._data.covariates import Schema, Table
from .._data.lifetimes import Lifetimes, records, with_schema
from .._data.spells import places_of
from .._errors import DataError
from .._model.base import Model
from .._model.contract import Trait, diagnose, encoded, for_data, has, reads, title_of, typical_unit
from .._model.domains import Domain, nonnegative, setting, several
from .._model.layout import Layout
from .._model.parameters import Family, Parametric, template
from .._model.values import need_values, replaced
from .._numerics.group_rules import log_prior, rule_for_curves
from .._numerics.precision import as_real, by_precision, evaluate
from .._numerics.types import Array, Labels, Values
from .regression import HAZARD, TIME, Regression, effects_of, under
from .standardised import Marginal, mixed

_CORRELATION = Domain(-1.0, 1.0, -1.0, 0, both=True)


class RandomEffects(Parametric):
    """A family in which each group of units has an effect of its own, drawn from one law.

    A normal effect has mean 0, and is added where a regression's coefficient would be. A gamma
    frailty has mean 1, and multiplies the hazard. The further parameters are named as
    "variance:scale" and "correlation".

    Args:
        family: Any family, model or regression.
        by: The covariate that labels the groups. A labelled batch is pooled under this name.
        on: "hazard", "time" or a parameter's name; or a list of two, whose effects are correlated.
        law: "normal", or "gamma" for a shared frailty on the hazard.
        variance: To state a model: the variance of the effect, or of each.
        correlation: Likewise, of two effects.

    Examples:
        >>> parts = jh.RandomEffects(jh.Exponential(1.0), "part", "hazard", "gamma", variance=1.0)
        >>> print(f"{parts.given().survival(1.0):.4f}")
        0.5000
    """

    baseline: Parametric
    spread: tuple[Array, ...] = nonnegative(time=0, size="any")  # Variances, then a correlation.
    by: str = setting()
    on: tuple[str, ...] = setting()
    law: str = setting()

    def __init__(
        self,
        family: Family[Model] | Regression,
        by: str,
        on: str | Sequence[str],
        law: Literal["normal", "gamma"] = "normal",
        *,
        variance: Values | None = None,
        correlation: Values | None = None,
    ):
        self.baseline, self.by, self.law = template(family), by, law
        self.on = (on,) if isinstance(on, str) else tuple(on)
        if not isinstance(self.baseline, Model | Regression):
            raise TypeError("Random effects take a family or a regression, and one kind of group.")
        if not 1 <= len(set(self.on)) == len(self.on) <= 2:
            raise ValueError("`on` is one name, or a list of two that differ.")
        if law not in ("normal", "gamma") or (law == "gamma" and self.on != (HAZARD,)):
            raise ValueError('`law` is "normal", or with on="hazard" it may be "gamma".')
        for name in set(self.on) - {TIME, HAZARD}:
            Layout.of(_family_of(self)).index(name)
        if len(self.on) == 2 and variance is not None and as_real(variance).shape[:1] != (2,):
            raise ValueError("Give a `variance` for each of the two effects.")
        pair = [None, None] if variance is None or len(self.on) == 1 else list(as_real(variance))
        self.spread = several([variance] if len(self.on) == 1 else [*pair, correlation])

    def _declared_as(self, field: str, domain: Domain) -> list[tuple[str, Domain]]:
        variances = [(f"variance:{name}", domain) for name in self.on]
        return variances + [("correlation", _CORRELATION)] * (len(self.on) - 1)

    def _title(self) -> str:
        return f"RandomEffects({title_of(self.baseline)})"

    def _traits(self) -> Trait:
        negative = Trait.NEGATIVE_TIMES if has(self.baseline, Trait.NEGATIVE_TIMES) else Trait.NONE
        return Trait.GROUPS | negative

    def _for_data(self, data: Lifetimes) -> Self:
        schema = records(data).schema
        if self.by not in dict(schema):
            raise DataError(
                f"The data have no covariate {self.by}. Name it in `covariates` of Lifetimes or "
                "jh.read."
            )
        others = with_schema(data, tuple(x for x in schema if x[0] != self.by))
        return replaced(self, baseline=for_data(self.baseline, others))

    def _own_data(self, data: Lifetimes, fitting: bool) -> Lifetimes:
        held = records(data)
        if fitting and held.is_clustered:
            raise DataError("The groups already allow for dependence. Leave `cluster` out.")
        if fitting and held.checked and len(held.shape) == 1:
            labels = (held.columns.covariates or {})[self.by][np.asarray(data.weight) > 0]
            if len(np.unique(labels)) < 2:
                raise DataError(
                    f"Every unit has the same {self.by}. One group shows no variance: "
                    "fit the family alone."
                )
        return super()._own_data(data, fitting)

    def _reads(self) -> Schema:
        return reads(self.baseline)

    def _encoded(self, units: Table) -> Covariates:
        return encoded(self.baseline, units)

    def _typical_unit(self) -> Model:
        return typical_unit(self.baseline)

    def _diagnose(self, data: Lifetimes) -> str | None:
        return diagnose(self.baseline, data)

    def _on_fold(self) -> Array:
        own = [abs(x) == 1 if i == 2 else x != x for i, x in enumerate(self.spread)]
        others = np.zeros(len(self.baseline.params), bool)
        return super()._on_fold() | jnp.append(others, jnp.array(own))

    def _for_units(self, covariates: Covariates | None) -> Model:
        """That of a unit from a group which has not been seen."""
        beside = Layout.of(self).reshaped(self, lambda batch: (*batch, 1))
        rows = jax.tree.map(lambda x: jnp.asarray(x)[..., None], covariates)
        return mixed(*over_all_groups(beside, rows), Marginal)

    def given(self, units: Table | None = None, /, **values: Values | Labels | str) -> Model:
        """The ordinary model of a unit from a group that has not been seen.

        For a group that has, ask the fit: `fit.survival(t, given={"part": "A"})`.

        Args:
            units: A table or a dict, with the columns of any regression.
            **values: The same, as keywords.
        """
        need_values(self)
        if self.by in values or (isinstance(units, Mapping) and self.by in units):
            raise ValueError(f"Only the fit knows each {self.by}: use its `given=`.")
        return evaluate(
            type(self)._for_units, self, self._encoded(values if units is None else units)
        )


def _family_of(model: RandomEffects) -> Model:
    inner = model.baseline
    assert isinstance(inner, Model | Regression)
    return inner.baseline if isinstance(inner, Regression) else inner


def effects_at(model: RandomEffects, z: Array) -> dict[str, Array]:
    """The effect on each target, from standard effects on a first axis.

    A trace of variance is added, so that the derivatives at a variance of 0 are finite.
    """
    trace = by_precision(z, 1e-10, 1e-5)
    first, *second = (jnp.sqrt(x + trace) for x in model.spread[: len(model.on)])
    if not second:
        return {model.on[0]: first * z[0]}
    # With no variance at all the correlation has no effect, which the solver must see exactly.
    idle = (model.spread[0] == 0) & (model.spread[1] == 0)
    rho = jnp.where(idle, jax.lax.stop_gradient(model.spread[2]), model.spread[2])
    other = rho * z[0] + jnp.sqrt(1 - rho**2 + trace) * z[1]
    return {model.on[0]: first * z[0], model.on[1]: second[0] * other}


def conditional(
    model: RandomEffects, effects: Mapping[str, Array], covariates: Covariates | None
) -> Model:
    """The law of units with these effects."""
    inner, sums = model.baseline, {}
    if isinstance(inner, Regression):
        terms = effects_of(inner)
        sums = terms.sums(inner.coefficients, (x.of(covariates or {}) for x in terms.terms))
    sums |= {target: x + sums.get(target, 0.0) for target, x in effects.items()}
    return under(_family_of(model), sums, covariates)


def over_all_groups(model: RandomEffects, covariates: Covariates | None) -> tuple[Model, Array]:
    """The laws at the nodes of a rule for the effect, and their shares, on a last axis."""
    dtype = jnp.result_type(*need_values(model))
    nodes, log_weight = (x.astype(dtype) for x in rule_for_curves(model.law, len(model.on)))
    share = jnp.exp(log_weight + log_prior(model.law, model.spread[0], nodes))
    laws = conditional(model, effects_at(model, nodes), covariates)
    return laws, share / share.sum(-1, keepdims=True)


def drawn(
    model: RandomEffects, covariates: Covariates, key: Array, shape: tuple[int, ...]
) -> Model:
    """The law of each unit, with an effect drawn for each group."""
    labels, dtype = jnp.asarray(covariates[model.by]), jnp.result_type(float, *need_values(model))
    group = jnp.vectorize(places_of, signature="(n)->(n)")(labels)
    each: dict[str, Array]
    if model.law == "gamma":
        variance = model.spread[0] + by_precision(jnp.zeros((), dtype), 1e-10, 1e-5)
        each = {HAZARD: jax.random.loggamma(key, 1 / variance, shape, dtype) + jnp.log(variance)}
    else:
        each = effects_at(model, jax.random.normal(key, (len(model.on), *shape), dtype))
    group = jnp.broadcast_to(group, shape)
    each = {x: jnp.take_along_axis(y, group, -1) for x, y in each.items()}
    known = {x: jnp.where(jnp.isnan(labels), jnp.nan, y) for x, y in each.items()}
    return conditional(model, known, covariates)
