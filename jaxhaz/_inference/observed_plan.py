"""The censoring and the rounding that data show, so that new lives can be observed alike."""

import dataclasses

import jax
import jax.numpy as jnp

from .._data.columns import Columns
from .._data.lifetimes import Lifetimes
from .._data.risk import Risk, in_order
from .._data.rounding import Rounding
from .._data.spells import ranks
from .._data.wrapper import run
from .._errors import warn
from .._nonparametric.curve import InOrder
from .._nonparametric.product_limit import running_sum
from .._numerics.precision import constant, is_traced, namespace
from .._numerics.types import Array
from .._numerics.uniform import open_uniform

_CERTAIN = 40.0  # A cumulative hazard that no draw exceeds.
_LEAST_STRATUM = 3  # Units, on average. Smaller strata would say little of their censoring.


def strata_of(columns: Columns) -> Array | None:
    """A number for each group of units that share their covariates, such as a stress or a lot.

    The covariates with the fewest values come first, and one that splits too finely is left out.
    """
    if not columns.covariates:
        return None
    xp, units = namespace(columns), (columns.filled("weight") > 0).sum(-1, keepdims=True)
    levels = xp.stack([ranks(x) for x in columns.covariates.values()])
    order = xp.argsort(levels.max(-1, keepdims=True), 0)
    strata = xp.zeros_like(levels[0])
    for level in xp.take_along_axis(levels, order, 0):
        finer = ranks(level, strata)
        count = finer.max(-1, keepdims=True) + 1
        strata = xp.where(count * _LEAST_STRATUM <= units, finer, strata)
    return strata


def _next_censoring(columns: Columns, after: Array, key: Array) -> Array:
    """Draws from the Kaplan-Meier estimate of the censoring, given none before `after`."""
    ordered = in_order(columns._replace(upper=None, covariates=None))
    risk = Risk.of(ordered._replace(event=~ordered.event))
    # All that are at risk may be censored before others enter, so no jump may be infinite.
    depth = running_sum(jnp.minimum(-jnp.log1p(-risk.share_failing()), _CERTAIN))
    passed = jnp.append(0.0, depth)[jnp.searchsorted(risk.time, after)]
    reach = passed - jnp.log(open_uniform(key, passed.shape, passed.dtype))
    return jnp.append(risk.time, jnp.inf)[jnp.searchsorted(depth, reach)]


def _next_in_stratum(columns: Columns, strata: Array, key: Array) -> Array:
    """The same from each stratum's own estimate, and past its last unit from that of all."""
    own_key, common_key = jax.random.split(key)
    ages, of_age = jnp.append(columns.filled("entry"), columns.lower), jnp.tile(strata, 2)
    # On a clock that runs through one stratum after another, a single estimate serves them all.
    clock = ranks(ages, of_age) + 1
    entry, exit = clock.astype(ages.dtype).reshape(2, -1)
    in_turn = Columns(exit, columns.event, entry=entry, weight=columns.weight)
    drawn = _next_censoring(in_turn, exit, own_key)

    age_at = jnp.zeros(len(clock) + 1, ages.dtype).at[clock].set(ages)
    last = jnp.zeros_like(exit).at[strata].max(exit * (columns.filled("weight") > 0))[strata]
    age = age_at[jnp.minimum(drawn, last).astype(int)]
    return jnp.where(drawn <= last, age, _next_censoring(columns, age, common_key))


def censoring_ages(columns: Columns, strata: Array | None, key: Array) -> Array:
    """When each unit would have been censored: as it was, or else at an age that is drawn, given
    that it came after the failure (Davison and Hinkley 1997)."""
    if strata is None:
        later = _next_censoring(columns, columns.lower, key)
    else:
        later = _next_in_stratum(columns, strata, key)
    return jnp.where(columns.event, later, columns.lower)


@dataclasses.dataclass(frozen=True)
class _OfTies(InOrder[None, Array]):
    def __call__(self, columns: Columns, extras: None) -> Array:
        failed = jnp.where(columns.event, columns.filled("weight"), 0.0)
        return jnp.stack(Rounding.of(*constant((columns.lower, failed))))


def rounding_of(data: Lifetimes) -> Array:
    """The fields of each data set's `Rounding`, on a last axis."""
    found = run(_OfTies(), data, None)
    if not is_traced(found) and found[..., -1].any():
        warn(
            "Many failures are tied, and not by rounding to one step, so the p-values may be too "
            "small. If they were found at inspections, give the intervals and use jh.chi_square."
        )
    return found
