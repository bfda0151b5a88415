"""The shape of a hazard, read from a fine grid of quantiles that runs far into both tails."""

import enum
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._numerics.precision import by_precision, epsilon
from .._numerics.roots import solve_between, with_slope
from .._numerics.special import Logged
from .._numerics.types import Array, Number
from .contract import Trait, has, hazards_at, kinks, time_at, trend
from .values import broadcast, in_precision, is_allowed

if TYPE_CHECKING:
    from .base import Model


class HazardShape(enum.IntEnum):
    """How a hazard moves with age. Batched or traced models give these as integers."""

    CONSTANT = 0
    INCREASING = 1
    DECREASING = 2
    BATHTUB = 3
    HUMP = 4
    OTHER = 5
    """It turns more than once."""
    UNDEFINED = 6
    """The parameters are invalid, as those of a failed fit are."""

    def __str__(self) -> str:
        return self.name.lower()

    def __format__(self, spec: str) -> str:
        return format(str(self), spec)


def _levels(model: "Model", points: int) -> Logged:
    like = broadcast(model, 0.0)
    first, last = by_precision(like, -100.0, -25.0), by_precision(like, 12.0, 4.0)
    levels = np.sinh(np.linspace(np.arcsinh(first), np.arcsinh(last), points))
    return Logged.exp(jnp.asarray(levels, like.dtype).reshape(-1, *(1,) * like.ndim))


def scan(model: "Model", points: int) -> Logged:
    """The model's ages at many levels of the cumulative hazard, on a new first axis."""
    return time_at(model, _levels(model, points))


def _rounding(wanted: Logged, found: Array) -> Array:
    """A formula such as -log(1 - F) loses digits in each tail, and H then misses its level.
    This is the largest relative miss in F or S, on the way out from the middle to each age."""
    miss = jnp.nan_to_num(jnp.abs(found - wanted.value) / jnp.minimum(wanted.value, 1), nan=0.0)
    is_early = wanted.value < 0.01
    early = lax.cummax(jnp.where(is_early, miss, 0.0), reverse=True)
    return jnp.where(is_early, early, lax.cummax(jnp.where(is_early, 0.0, miss)))


def negligible_change(like: Array) -> float:
    """A relative change in a hazard that is taken for rounding."""
    return epsilon(like) ** 0.62


def _with_quiet_stretches(
    model: "Model", corners: list[Number], ages: Logged, levels: Logged
) -> tuple[Logged, Logged]:
    """Few units may fail between two corners, so each such stretch gets an age as well."""
    ends = jnp.sort(jnp.stack([broadcast(model, in_precision(model, x)) for x in corners]), 0)
    middles = (ends[1:] + ends[:-1]) / 2
    is_within = (middles > ages.value[0]) & (middles < ages.value[-1]) & (middles < jnp.inf)
    more = Logged.of(jnp.where(is_within, middles, ages.value[0]))
    pairs = zip((*ages, *levels), (*more, *hazards_at(model, more)[1:]), strict=True)
    joined = [jnp.concatenate([jnp.broadcast_to(x, ages.value.shape), y]) for x, y in pairs]
    order = jnp.argsort(joined[1], 0)
    found = [jnp.take_along_axis(x, order, 0) for x in joined]
    return Logged(*found[:2]), Logged(*found[2:])


def _profile(model: "Model") -> tuple[Array, Array, Array]:
    """The ages, the log hazards there (NaN where out of range), and the shape."""
    wanted = _levels(model, 400)
    ages = time_at(model, wanted)
    if len(corners := kinks(model)) > 1:
        ages, wanted = _with_quiet_stretches(model, corners, ages, wanted)
    level, cumulative, _ = hazards_at(model, ages)
    level = jnp.where(jnp.isfinite(level), level, jnp.nan)
    if has(model, Trait.NODES):
        level = jnp.where(cumulative < 15, level, jnp.nan)
    noise: Number = negligible_change(level)
    if has(model, Trait.USERS):
        rounding = _rounding(wanted, cumulative)
        level = jnp.where(rounding < 1e-3, level, jnp.nan)
        noise += 100 * (rounding[1:] + rounding[:-1])
    change = jnp.diff(level, axis=0)
    return ages.log, level, _code(model, change > noise, change < -noise)


def _code(model: "Model", rising: Array, falling: Array) -> Array:
    """From how the hazard moves in each stretch of age, along the first axis."""

    def before(a: Array, b: Array) -> Array:
        return ((jnp.cumsum(a, 0) > 0) & b).any(0)

    tub, hump = before(falling, rising), before(rising, falling)
    cases = {
        HazardShape.UNDEFINED: ~is_allowed(model),
        HazardShape.OTHER: tub & hump,
        HazardShape.BATHTUB: tub,
        HazardShape.HUMP: hump,
        HazardShape.INCREASING: rising.any(0),
        HazardShape.DECREASING: falling.any(0),
    }
    return jnp.select(list(cases.values()), [int(code) for code in cases], 0)


def classify(model: "Model") -> Array:
    model = lax.stop_gradient(model)
    if (signs := trend(model)) is None:
        return _profile(model)[2]
    slopes = jnp.stack([broadcast(model, x) for x in signs])
    return _code(model, slopes > 0, slopes < 0)


def turning_point(model: "Model") -> Array:
    log_ages, level, shape = _profile(lax.stop_gradient(model))
    sign = jnp.where(shape == HazardShape.HUMP, -1, 1)
    turns = (shape == HazardShape.HUMP) | (shape == HazardShape.BATHTUB)
    best = jnp.where(turns, jnp.nanargmin(sign * level, axis=0), len(level) - 100)[None]
    low, start, high = (
        jnp.take_along_axis(log_ages, best + offset, 0, mode="clip")[0] for offset in (-1, 0, 1)
    )

    def slope(log_age: Array) -> Array:
        return sign * with_slope(lambda x: hazards_at(model, Logged.exp(x)).log_hazard, log_age)[1]

    return jnp.where(turns, jnp.exp(solve_between(slope, start, low, high)), jnp.nan)
