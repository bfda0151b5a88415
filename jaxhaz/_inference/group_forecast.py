"""A forecast for the groups of a fit with random effects."""

import jax.numpy as jnp

from .._data.columns import Columns
from .._data.spells import last_spells, of_units
from .._families.random_effects import RandomEffects, conditional, effects_at
from .._model.layout import Layout
from .._numerics.bands import Estimate, over_batch
from .._numerics.programs import jit
from .._numerics.types import Array
from .._results.delta import delta_of_one
from .._results.groups import beliefs, place_of
from .._search.estimator import Optimum
from .counts import SCORES, average, quantile


@jit
def of_groups(
    optimum: Optimum, columns: Columns, wanted: Array | None, starts: Array, ends: Array,
    tails: Array, warranty: Array, layout: Layout, count: int,
) -> Estimate:  # fmt: skip
    """For the wanted groups, or for all together. The mean count is taken as lognormal."""

    def member(optimum: Optimum, columns: Columns) -> Estimate:
        repaired = columns.system is not None
        weight = columns.filled("weight") * (~columns.event & last_spells(columns))
        age = jnp.where(weight > 0, columns.lower, columns.lower.min())

        def chosen(labels: Array, x: Array) -> Array:
            return x.sum(-1) if wanted is None else x[..., place_of(labels, wanted)]

        def moments(model: RandomEffects) -> Array:
            labels, groups, known = beliefs(model, columns, count)
            effects = {name: x[:, groups.place] for name, x in effects_at(model, known.z).items()}
            law = conditional(model, effects, of_units(columns))
            spans = jnp.stack([0 * starts, starts, ends])[..., None, None]
            spent = law.cumulative_hazard(jnp.minimum(age + spans, warranty[0]))
            before, rise = jnp.diff(jnp.where(spent < 1e30, spent, 1e30), axis=0)
            means = groups.sums(
                weight * (rise if repaired else jnp.exp(-before) * -jnp.expm1(-rise))
            )
            mean = (known.share * means).sum(1)
            variance = (known.share * (means - mean[:, None]) ** 2).sum(1)
            return chosen(labels, jnp.stack([mean, variance, groups.sums(weight) + 0 * mean]))

        def limits(mean: Array, variance: Array, running: Array) -> Array:
            size = jnp.sqrt(jnp.log1p(variance / jnp.where(mean > 0, mean, 1.0) ** 2))
            most = jnp.inf if repaired else running
            means = jnp.minimum(
                mean * jnp.exp(size * SCORES.astype(size.dtype) - size**2 / 2), most
            )
            shortfall = means**2 / jnp.maximum(most, 1)
            lower, upper = (quantile(means, shortfall, x, most) for x in tails)
            error = jnp.sqrt(variance + average(means - shortfall))
            return jnp.stack([mean, error, lower, jnp.where(tails[1] < 1, upper, most)])

        (mean, variance, running), (error, _, _) = delta_of_one(moments, layout, optimum)
        found = jnp.vectorize(limits, signature="(),(),()->(k)")(mean, variance + error**2, running)
        found = jnp.where(jnp.isnan(error)[..., None], jnp.nan, found)
        return Estimate(*jnp.moveaxis(found, (-1, 0), (0, -1)))

    return over_batch(member, optimum.status.shape)(optimum, columns)
