"""The censoring and the rounding that data show, so that new lives can be observed alike."""

import jax
import jax.numpy as jnp
import numpy as np

from .._data.columns import Columns
from .._data.risk import Risk, in_order
from .._errors import warn
from .._nonparametric.product_limit import running_sum
from .._numerics.precision import epsilon, is_traced, namespace
from .._numerics.types import Array
from .._numerics.uniform import open_uniform

_CERTAIN = 40.0  # A cumulative hazard that no draw exceeds.
_LEAST_STRATUM = 3  # Units, on average. Smaller strata would say little of their censoring.
_OFF_STEP = 0.02  # The share of a step by which a rounded age may miss it.


def _ranks(*keys: Array) -> Array:
    """Each row's place among the distinct rows, which are sorted by the last key first."""
    xp = namespace(keys)
    order = xp.lexsort(keys, axis=-1)
    ordered = xp.take_along_axis(xp.stack(keys), order[None], -1)
    is_new = (xp.diff(ordered, axis=-1, prepend=ordered[..., :1]) != 0).any(0)
    return xp.take_along_axis(xp.cumsum(is_new, -1), xp.argsort(order, -1), -1)


def strata_of(columns: Columns) -> Array | None:
    """A number for each group of units that share their covariates, such as a stress or a lot.

    The covariates with the fewest values come first, and one that splits too finely is left out.
    """
    if not columns.covariates:
        return None
    xp, units = namespace(columns), (columns.filled("weight") > 0).sum(-1, keepdims=True)
    levels = xp.stack([_ranks(x) for x in columns.covariates.values()])
    order = xp.argsort(levels.max(-1, keepdims=True), 0)
    strata = xp.zeros_like(levels[0])
    for level in xp.take_along_axis(levels, order, 0):
        finer = _ranks(level, strata)
        count = finer.max(-1, keepdims=True) + 1
        strata = xp.where(count * _LEAST_STRATUM <= units, finer, strata)
    return strata


def _next_censoring(columns: Columns, after: Array, key: Array) -> Array:
    """Draws from the Kaplan-Meier estimate of the censoring, given none before `after`."""
    ordered = in_order(columns._replace(covariates=None))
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
    clock = _ranks(ages, of_age) + 1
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


def _warn_of_ties(ages: np.ndarray, units: np.ndarray) -> None:
    """`ages` are in order. A tie matters once its jump is as large as the noise of a curve."""
    places = np.arange(ages.shape[-1])
    is_new = ~(np.diff(ages, axis=-1, prepend=-1) == 0)
    tied = (places - np.maximum.accumulate(places * is_new, -1)).max(-1) + 1
    if (tied > np.maximum(units**0.5, 3)).any():
        warn(
            "Many failures are tied, and not by rounding to one step, so the p-values may be too "
            "small. If they were found at inspections, give the intervals and use jh.chi_square."
        )


def rounding_of(columns: Columns) -> Array:
    """Of data with a row for each unit: a failure's age and the step to which all were rounded,
    on a last axis. The step is 0 unless some failures are tied and all lie on even steps."""
    xp, present = namespace(columns), columns.filled("weight") > 0
    ages = xp.sort(xp.where(columns.event & present, columns.lower, np.nan), -1)
    first, gaps = ages[..., :1], xp.diff(ages, axis=-1, append=np.nan)
    noise = epsilon(ages) ** 0.75 * ages
    step = xp.where(gaps > noise, gaps, np.inf).min(-1, keepdims=True)
    steps = (ages - first) / step
    is_even = (step < np.inf) & ~(abs(steps - xp.round(steps)) > _OFF_STEP).any(-1, keepdims=True)
    if not is_traced(columns):
        _warn_of_ties(np.where(is_even, np.nan, ages), np.asarray(present.sum(-1)))
    is_rounded = is_even & (gaps <= noise).any(-1, keepdims=True)
    return xp.where(is_rounded, xp.concatenate([first, step], -1), 0.0)


def rounded(lives: Array, entry: Array, rounding: Array) -> jax.Array:
    """To the nearest step that comes after entry."""
    origin, step = rounding[0], jnp.where(rounding[1] > 0, rounding[1], 1.0)
    earliest = jnp.floor((entry - origin) / step + _OFF_STEP) + 1
    steps = jnp.maximum(jnp.round((lives - origin) / step), earliest)
    # A failure on the step of its censoring must not slip past it.
    ages = (origin + steps * step) * (1 - epsilon(lives) ** 0.75)
    return jnp.where(rounding[1] > 0, ages, lives)
