"""Draw data sets from a model, under a test plan."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp

from .._data.covariates import Table, columns_of, encode
from .._data.lifetimes import Lifetimes, lifetimes_of, records, verified
from .._data.records import Records
from .._families.causes import CompetingRisks
from .._families.random_effects import RandomEffects, drawn
from .._families.weibull import Exponential
from .._model.base import Model
from .._model.contract import Trait, encoded, has, reads
from .._model.draws import Method, sizes_of
from .._model.layout import Layout
from .._model.parameters import Parametric, need_model
from .._numerics.precision import (
    callers_float,
    cast_floats,
    own_settings,
)
from .._numerics.types import Array
from .._numerics.uniform import need_key
from .censoring import CensorAfter, Censoring, as_plan, stopped_in_order


def law_of(model: Parametric, covariates: Table | None) -> Model:
    need_model(model)
    if covariates is not None and (reads(model) or not isinstance(model, Model)):
        return model.given(covariates)
    if reads(model) or not isinstance(model, Model):
        raise TypeError(
            f"{model!r:.60} needs values for its parameters, and covariates: see `given`."
        )
    return model


def _of_groups(
    model: RandomEffects, table: Table | None, key: Array, shape: tuple[int, ...]
) -> Model:
    if table is None or model.by not in (columns := columns_of(table)):
        raise TypeError(f"Give `covariates` with the column {model.by}, which labels the groups.")
    rows = encoded(model, table) | encode({model.by: columns[model.by]})[0]
    with own_settings():
        return drawn(cast_floats(model, callers_float(model)), rows, key, shape)


def simulate(
    model: Parametric,
    key: jax.Array,
    shape: int | Sequence[int],
    censoring: Censoring = None,
    *,
    covariates: Table | None = None,
    method: Method = "plain",
) -> Lifetimes:
    """Draw data sets under a test plan.

    Gradients flow from the times to the model. They are unbiased for complete data and under
    `CensorAfter`. Under other plans they miss the units that change status, and give a warning.

    Args:
        model: Its parameters broadcast against `shape`, as in `jh.log_likelihood`.
        key: A JAX random key.
        shape: Of the batch, and last the number of units.
        censoring: A test plan such as `jh.CensorAt(100)`, or a list of them; by default none.
        covariates: A table with a row for each unit. The data then hold it.
        method: As in `Model.sample`. Among units that differ, the draws are dealt at random.

    Examples:
        >>> jh.simulate(jh.Weibull(2.0, 10.0), jax.random.key(0), 30, jh.CensorAfter(10))
        Lifetimes(30 units: 10 failed, 20 still running)
    """
    need_key(key)
    sizes = sizes_of(shape)
    if isinstance(model, RandomEffects):
        model = _of_groups(model, covariates, jax.random.fold_in(key, 5), sizes)
    model, censoring = law_of(model, covariates), as_plan(censoring)
    batch = Layout.of(model).batch(model)
    if covariates is not None and batch[-1:] not in ((), (1,), sizes[-1:]):
        raise ValueError(f"`covariates` has {batch[-1]} rows, for {sizes[-1]} units.")
    alike = covariates is None and batch[-1:] in ((), (1,))
    by_rank = isinstance(censoring, CensorAfter) and alike and method in ("plain", "sorted")
    method = "sorted" if by_rank else method
    shuffled = not alike and method != "plain"  # Or a unit's life would depend on its row.
    if not (batch or shuffled):
        lives = model.sample(key, sizes, method=method)
    else:
        draws = Exponential(jnp.ones((), callers_float(model))).sample(key, sizes, method=method)
        if shuffled:
            draws = jax.random.permutation(jax.random.fold_in(key, 6), draws, -1, independent=True)
        lives = model.from_exponential(draws)
    if isinstance(censoring, CensorAfter) and by_rank:
        data = stopped_in_order(censoring, lives)
    else:
        data = censoring(lives, jax.random.fold_in(key, 1))
    data = _with_causes(model, data, lives, jax.random.fold_in(key, 3))
    if covariates is None:
        return data
    # By their names, since here a Series is one row that all the units share.
    held = Records.of(records(data).columns, columns_of(covariates), records(data).causes)
    return verified(lifetimes_of(held.columns, held.schema, held.causes))


def _with_causes(model: Model, data: Lifetimes, lives: Array, key: Array) -> Lifetimes:
    """A failure is of each cause with that cause's share of the hazard."""
    if not has(model, Trait.CAUSES):
        return data
    if not isinstance(model, CompetingRisks) or records(data).columns.upper is not None:
        raise TypeError("Causes are drawn from CompetingRisks itself, and for exact failures.")
    hazards = jnp.stack(
        jnp.broadcast_arrays(*(part.hazard(lives) for part in model.components)), -1
    )
    cause = jnp.where(data.event, jax.random.categorical(key, jnp.log(hazards)), -1)
    columns = records(data).columns._replace(cause=cause.astype(lives.dtype))
    return verified(lifetimes_of(columns, (), model.causes))
