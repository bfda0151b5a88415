"""Draw data sets from a model, under a test plan."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from .._data.covariates import Table, columns_of, encode
from .._data.lifetimes import Lifetimes, lifetimes_of, records, verified
from .._data.records import Records
from .._data.spells import codes_of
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
    epsilon,
    is_traced,
    own_settings,
)
from .._numerics.types import Array
from .._numerics.uniform import need_key
from .censoring import CensorAfter, Censoring, Plan, as_plan, stopped_in_order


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
    labels = encode({model.by: columns[model.by]})[0][model.by]
    # Float32 would merge long numbers, so each label becomes its rank.
    rows = encoded(model, table) | {model.by: codes_of(model.by, labels)[0]}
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
    settings = jax.tree.leaves(censoring) if isinstance(censoring, Plan) else []
    shapes = [batch, *map(jnp.shape, settings)]
    alike = covariates is None and all(shape[-1:] in ((), (1,)) for shape in shapes)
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
    if not isinstance(censoring, Plan) and (covariates is not None or has(model, Trait.CAUSES)):
        _need_the_same_rows(data, lives)
    data = _with_causes(model, data, lives, jax.random.fold_in(key, 3))
    if covariates is None:
        return data
    # By their names, since here a Series is one row that all the units share.
    table = data.covariates | columns_of(covariates)
    held = Records.of(records(data).columns, table, records(data).causes)
    return verified(lifetimes_of(held.columns, held.schema, held.causes))


def _need_the_same_rows(data: Lifetimes, lives: Array) -> None:
    """Covariates and causes are joined to the rows of a user's plan by their places."""
    is_parted = data.shape[-1] != lives.shape[-1]
    if not (is_parted or is_traced((data, lives))):
        failed, time = np.asarray(data.event), np.asarray(data.time)
        is_anothers = (time != np.asarray(lives)) & np.isin(time, lives)
        is_parted = np.sum(failed & is_anothers) > failed.sum() / 2
    if is_parted:
        raise ValueError(
            "With covariates or causes, a test plan must keep a row for each unit, in the order "
            "of the lives. To leave a unit out, give it a weight of 0."
        )


def _with_causes(model: Model, data: Lifetimes, lives: Array, key: Array) -> Lifetimes:
    """A failure is of each cause with that cause's share of the hazard."""
    if not has(model, Trait.CAUSES):
        return data
    if not isinstance(model, CompetingRisks) or records(data).columns.upper is not None:
        raise TypeError("Causes are drawn from CompetingRisks itself, and for exact failures.")

    def hazard(part: Model) -> Array:
        if not has(part, Trait.BOUNDED):
            return part.hazard(lives)
        # A life that ends just after an origin can round to just before it.
        return jnp.fmax(part.hazard(lives), part.hazard(lives * (1 + 64 * epsilon(lives))))

    hazards = jnp.stack(jnp.broadcast_arrays(*map(hazard, model.components)), -1)
    cause = jnp.where(data.event, jax.random.categorical(key, jnp.log(hazards)), -1)
    columns = records(data).columns._replace(cause=cause.astype(lives.dtype))
    return verified(lifetimes_of(columns, records(data).schema, model.causes))
