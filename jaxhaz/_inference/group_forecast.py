"""A forecast for the groups of a fit with random effects.

Its limits are those of a fleet of like units with the same expected failures. The hazards that such
a fleet meets before the span and within it are taken as lognormal.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from .._data.columns import Columns
from .._data.spells import last_spells, of_units
from .._families.random_effects import RandomEffects, conditional, effects_at
from .._model.layout import Layout
from .._numerics.bands import Estimate, over_batch
from .._numerics.precision import epsilon
from .._numerics.programs import jit
from .._numerics.types import Array
from .._results.delta import delta_of_one
from .._results.groups import beliefs, place_of
from .._search.estimator import Optimum
from . import counts

_ROUNDING = 1e-5  # A hazard before the span that is below this is taken as none.


class _Summary(NamedTuple):
    mean: Array  # Of the count.
    variance: Array  # Of that mean, for all that is not known of the groups' effects.
    reaching: Array  # The units that are expected to reach the span.
    running: Array
    log_before: Array  # Of the hazards in a fleet of like units.
    log_within: Array
    log_product: Array  # Its error shows how those of the other two go together.

    @classmethod
    def of(cls, sums: Array, repaired: bool) -> "_Summary":
        """From its first four fields."""
        mean, variance, reaching, running = sums
        each = mean / jnp.where(reaching > 0, reaching, 1.0)
        before = -jnp.log(jnp.maximum(reaching / jnp.where(running > 0, running, 1.0), 1e-30))
        within = each if repaired else -jnp.log1p(-jnp.minimum(each, 1 - epsilon(each)))
        logs = jnp.log(jnp.maximum(before, _ROUNDING / 2)), jnp.log(jnp.maximum(within, 1e-30))
        return cls(mean, variance, reaching, running, *logs, logs[0] + logs[1])


def _limits(repaired: bool, tails: Array, values: Array, errors: Array) -> Array:
    """The four fields of one `Estimate`, from a `_Summary` and its errors."""
    found, squares = lax.stop_gradient((_Summary(*values), _Summary(*errors**2)))
    before, within = jnp.exp(found.log_before), jnp.exp(found.log_within)
    saturation = 0.0 if repaired else within
    slope = found.reaching * within * jnp.exp(-saturation)  # Of the mean, in `log_within`.
    of_effects = jnp.log1p(jnp.where(slope > 0, found.variance / slope / slope, 0.0))
    # To second order, this keeps the mean count where it was without the effects' variance.
    within *= jnp.exp(of_effects / 2 * (jnp.minimum(saturation, 3) - 1))

    both = (squares.log_product - squares.log_before - squares.log_within) / 2
    covariance = jnp.array([[squares.log_before, both], [both, squares.log_within + of_effects]])
    hazards = jnp.stack([jnp.where(before > _ROUNDING, before, 0.0), within])
    before, within = (hazards * counts.factors(covariance)).T
    if repaired:
        limits = counts.limits(found.running * within, jnp.zeros_like(within), tails, jnp.inf)
    else:
        each = jnp.exp(-before) * -jnp.expm1(-within)
        limits = counts.limits(found.running * each, found.running * each**2, tails, found.running)
    return jnp.where(jnp.isnan(squares.mean), jnp.nan, jnp.append(values[0], limits))


@jit
def of_groups(
    optimum: Optimum, columns: Columns, wanted: Array | None, starts: Array, ends: Array,
    tails: Array, warranty: Array, layout: Layout, count: int,
) -> Estimate:  # fmt: skip
    """For the wanted groups, or for all together."""
    repaired = columns.system is not None

    def member(optimum: Optimum, columns: Columns) -> Estimate:
        weight = columns.filled("weight") * (~columns.event & last_spells(columns))
        age = jnp.where(weight > 0, columns.lower, columns.lower.min())

        def summary(model: RandomEffects) -> Array:
            labels, groups, known = beliefs(model, columns, count)
            effects = {name: x[:, groups.place] for name, x in effects_at(model, known.z).items()}
            law = conditional(model, effects, of_units(columns))
            spans = jnp.stack([0 * starts, starts, ends])[..., None, None]
            spent = law.cumulative_hazard(jnp.minimum(age + spans, warranty[0]))
            before, rise = jnp.diff(jnp.where(spent < 1e30, spent, 1e30), axis=0)
            alive = weight * (jnp.ones_like(before) if repaired else jnp.exp(-before))
            means = groups.sums(alive * (rise if repaired else -jnp.expm1(-rise)))
            mean, reaching = ((known.share * x).sum(1) for x in (means, groups.sums(alive)))
            variance = (known.share * (means - mean[:, None]) ** 2).sum(1)
            sums = jnp.stack([mean, variance, reaching, groups.sums(weight) + 0 * mean])
            chosen = sums.sum(-1) if wanted is None else sums[..., place_of(labels, wanted)]
            return jnp.stack(_Summary.of(chosen, repaired), -1)

        limits = functools.partial(_limits, repaired, tails)
        values, errors = delta_of_one(summary, layout, optimum)
        found = over_batch(limits, values.shape[:-1])(values, errors)
        return Estimate(*jnp.moveaxis(found, (-1, 0), (0, -1)))

    return over_batch(member, optimum.status.shape)(optimum, columns)
