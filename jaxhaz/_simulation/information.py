"""The Fisher information that a life test can be expected to give."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from .._data.columns import Covariates
from .._data.covariates import Table
from .._errors import warn
from .._families.systems import KOutOfN
from .._model import moments
from .._model.base import Model
from .._model.contract import (
    Trait,
    encoded,
    first_age,
    for_units,
    has,
    hazards_at,
    parts_of,
    time_at,
)
from .._model.layout import Layout
from .._model.parameters import Parametric, need_model
from .._model.values import checked, in_precision
from .._numerics.bands import over_batch
from .._numerics.precision import as_real, by_precision, evaluate, known_values, may_be_positive
from .._numerics.programs import jit
from .._numerics.special import Logged
from .._numerics.types import Array, Number, Values
from .censoring import (
    CensorAfter,
    Censoring,
    Combined,
    Inspections,
    Plan,
    as_plan,
    last_age_of,
    still_watched,
    turns_of,
)
from .drawing import law_of

_LEAST_POWER, _LEAST_INNER_POWER = 2.2, 1.6


class _Unit(NamedTuple):
    layout: Layout
    values: Array
    covariates: Covariates | None

    def law(self, values: Array) -> Model:
        return for_units(self.layout.build(values), self.covariates)


def _outer(f: Callable[[Model], Array], family: _Unit, weight: Array) -> Array:
    scores = jax.jacfwd(lambda x: f(family.law(x)))(family.values)
    scores = jnp.where(weight[:, None] > 0, scores, 0.0)
    return scores.T @ (weight[:, None] * scores)


def _whole_hazard(model: Model) -> Array:
    """The cumulative hazard by which all have failed that ever will."""
    total = model.cumulative_hazard(in_precision(model, jnp.inf))
    return jnp.where(total < jnp.inf, total, 50.0)


def _with_origins(model: Model) -> list[Model]:
    """The law, and those within it whose first failures are failures of the whole."""
    if isinstance(model, KOutOfN):
        return [model]
    laws = (x for x in parts_of(model) if isinstance(x, Model) and not Layout.of(x).batch(x))
    parts = (x for x in laws if has(x, Trait.BOUNDED))
    return [model, *(inner for part in parts for inner in _with_origins(part))]


def _is_irregular(family: _Unit, last: Number) -> Array:
    """Which parameters move an origin that failures follow too closely. If H grows as a power of
    the time since then, their information is infinite up to the power 2, or 1.5 where other parts
    are already failing. Just above that it converges too slowly to be integrated."""

    def origins(values: Array) -> Array:
        return jnp.stack([first_age(x) + 0 * values[0] for x in _with_origins(family.law(values))])

    levels, is_sudden = jnp.array([1, 10]) * by_precision(family.values, 1e-13, 1e-5), []
    for i, law in enumerate(_with_origins(family.law(family.values))):
        sooner, later = law.from_exponential(levels) - first_age(law)
        is_sudden.append(
            ~(later < sooner * 10 ** (1 / (_LEAST_INNER_POWER if i else _LEAST_POWER)))
        )
    moves = jax.jacfwd(origins)(family.values) != 0
    matters = jnp.stack(is_sudden) & (origins(family.values) < last)
    return (moves & matters[:, None]).any(0)


def _of_failures(family: _Unit, plan: Plan, units: Array) -> Array:
    """The mean, over the failures that are seen, of the squared gradient of the log hazard."""
    model = family.law(family.values)
    last = last_age_of(plan)
    upto = _whole_hazard(model) if last is None else model.cumulative_hazard(last)
    cuts = moments.kink_levels(model) + turns_of(*lax.stop_gradient((plan, model, units)))
    nodes, log_weight = moments.exponential_nodes(units, cuts, upto + 0 * units)
    # Nodes that round onto an end of the support carry no weight to speak of.
    frozen = lax.stop_gradient(model)
    usable = jnp.isfinite(hazards_at(frozen, time_at(frozen, lax.stop_gradient(nodes))).log_hazard)
    nodes = Logged(*(jnp.where(usable, x, x[jnp.argmax(usable)]) for x in nodes))
    age = time_at(model, nodes)
    weight = jnp.where(usable, jnp.exp(log_weight) * still_watched(plan, age, nodes, units), 0.0)
    found = _outer(lambda m: hazards_at(m, age).log_hazard, family, weight)
    if not has(model, Trait.BOUNDED):
        return found
    is_irregular = _is_irregular(family, jnp.inf if last is None else last)
    return jnp.where(is_irregular[:, None] | is_irregular, jnp.nan, found)


def _of_counts(family: _Unit, plan: Inspections) -> Array:
    def chances(model: Model) -> Array:
        survival = model.survival(plan.period * jnp.arange(1, plan.count + 1))
        return -jnp.diff(survival, prepend=1.0, append=0.0)

    p = chances(family.law(family.values))
    return _outer(chances, family, (p > 1e-18) / jnp.where(p > 1e-18, p, 1.0))


@jit
def _information(model: Parametric, plan: Plan, units: Array, rows: Covariates | None) -> Array:
    def member(values: list[Array], plan: Plan, units: Array, row: Covariates | None) -> Array:
        family = _Unit(layout, jnp.stack(values), row)
        one = (
            _of_counts(family, plan)
            if isinstance(plan, Inspections)
            else _of_failures(family, plan, units)
        )
        return checked(family.law(family.values), units * one)

    layout = Layout.of(model)
    shared = layout.values(model), plan
    if rows is not None:
        shared = jax.tree.map(lambda x: x[..., None], shared)
    leaves, structure = jax.tree.flatten((*shared, units, rows))
    leaves = jnp.broadcast_arrays(*leaves)
    found = over_batch(member, leaves[0].shape)(*jax.tree.unflatten(structure, leaves))
    return found if rows is None else found.sum(-3)


def fisher_information(
    model: Parametric,
    censoring: Censoring = None,
    units: Values = 1,
    *,
    covariates: Table | None = None,
) -> Float[Array, "*batch params params"]:
    """The expected information of a test of so many units, in the order of `model.params`.

    Its inverse is the covariance to expect of a fit. It is differentiable in the model, in the
    plan's times and, except under `CensorAfter`, in `units`. All three broadcast.

    An origin has finite information only if failures begin slowly, as for a Weibull shape above 2.
    Up to a shape of 2.2 its row and column are NaN, with a warning. For a part that begins while
    others are already failing, that shape is 1.6.

    Args:
        model: A model with values.
        censoring: A test plan such as `jh.CensorAt(100)`, or a list of them; by default none.
        units: How many are on test. With `covariates`, how many there are in each row.
        covariates: A table of the conditions of test, over whose rows the information is summed.
            It is differentiable in these too.
    """
    need_model(model)
    if has(model, Trait.NEEDS_LIKELIHOOD):
        raise TypeError(
            "The expected information takes no account of known causes, repairs or groups."
        )
    units = as_real(units)
    if not may_be_positive(units, or_zero=True):
        raise ValueError(f"`units` is a count of 0 or more, not {units}.")
    plan, rows = as_plan(censoring), None
    if isinstance(plan, CensorAfter) and (known_values(units) < plan.failures).any():
        raise ValueError(f"Give `units`: at least the {plan.failures} that are to fail.")
    if law_of(model, covariates) is not model and covariates is not None:
        rows = encoded(model, covariates)
    several = plan.plans if isinstance(plan, Combined) else ()
    if (
        not isinstance(plan, Plan)
        or any(isinstance(x, CensorAfter | Inspections) for x in several)
        or (rows and isinstance(plan, CensorAfter))
    ):
        raise TypeError("The information of such a test has no formula. Estimate it with jh.sweep.")
    found = evaluate(_information, model, plan, units, rows)
    if has(model, Trait.BOUNDED) and np.isnan(known_values(found)).any():
        warn(
            "Failures follow the origin so closely that its information is infinite, or nearly so, "
            "and its row and column are NaN. Leave them out if the origin is known. If it is not, "
            "use jh.sweep."
        )
    return found
